apiVersion: v1
kind: Service
metadata:
  name: mupir-front
spec:
  # TCP goes straight through. Whatever ended TLS in front of the pods would read the queries.
  type: LoadBalancer
  selector:
    app.kubernetes.io/name: mupir-front
  ports:
    - {name: grpc, port: 7000, targetPort: grpc}
---
apiVersion: v1
kind: Service
metadata:
  name: mupir-shard
spec:
  # It only gives each shard a name, and does so before the shard is ready, so that no failed lookup is cached.
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: mupir-shard
  ports:
    - {name: grpc, port: 7000, targetPort: grpc}
