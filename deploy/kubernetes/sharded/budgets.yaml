apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: mupir-shard
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: mupir-shard
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: mupir-front
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: mupir-front
