apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - service.yaml
  - autoscaler.yaml
images:
  # Point this at your build of deploy/Dockerfile.
  - name: mupir
    newName: mupir
    newTag: 0.1.3
configMapGenerator:
  - name: mupir-database
    literals:
      # A name that no other operator uses. It makes clients count all replicas as one server.
      - MUPIR_OPERATOR=db1.example.org
      # A new library gets a new file name, so that no file changes under a running replica.
      - LIBRARY=library.pack
      # In an update, name the library before it here. Rounds then go on until every operator has switched.
      - EARLIER=library.pack
