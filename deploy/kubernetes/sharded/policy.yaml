# Only fronts may send the shards queries. Their metrics stay open.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: mupir-shard
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: mupir-shard
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: mupir-front
      ports:
        - {port: grpc}
    - ports:
        - {port: metrics}
