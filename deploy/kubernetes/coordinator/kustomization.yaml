apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - service.yaml
images:
  # Point this at your build of deploy/Dockerfile.
  - name: mupir
    newName: mupir
    newTag: 0.1.3
configMapGenerator:
  - name: mupir-coordinator
    literals:
      - MUPIR_DB=db1.example.org:7000,db2.example.net:7000
      - MUPIR_USERS=8
      - MUPIR_MEMORY=25%
      - MUPIR_WINDOW=2s
