apiVersion: v1
kind: Service
metadata:
  name: mupir-coordinator
spec:
  # TCP goes straight through. Whatever ended TLS in front of the pods would read the demands.
  type: LoadBalancer
  selector:
    app.kubernetes.io/name: mupir-coordinator
  ports:
    - {name: grpc, port: 7000, targetPort: grpc}
