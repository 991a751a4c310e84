apiVersion: v1
kind: Service
metadata:
  name: mupir-database
spec:
  # TCP goes straight through. Whatever ended TLS in front of the pods would read the queries.
  type: LoadBalancer
  selector:
    app.kubernetes.io/name: mupir-database
  ports:
    - {name: grpc, port: 7000, targetPort: grpc}
