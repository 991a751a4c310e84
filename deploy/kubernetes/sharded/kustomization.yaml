# One operator's database in shards. To change their number, change SHARDS, MUPIR_FRONT_OF and the
# replicas together.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - shards.yaml
  - fronts.yaml
  - services.yaml
  - budgets.yaml
  - policy.yaml
images:
  # Point this at your build of deploy/Dockerfile.
  - name: mupir
    newName: mupir
    newTag: 0.1.3
replicas:
  - {name: mupir-shard, count: 2}
configMapGenerator:
  - name: mupir-shard
    literals:
      - SHARDS=2
      # The folder that `mupir split` wrote. A new library gets a new folder.
      - LIBRARY=library
      # In an update, name the folder before it here. Rounds then go on while the shards restart.
      - EARLIER=library
  - name: mupir-front
    literals:
      # A name that no other operator uses. It makes clients count all fronts as one server.
      - MUPIR_OPERATOR=db2.example.net
      - MUPIR_FRONT_OF=mupir-shard-1.mupir-shard:7000,mupir-shard-2.mupir-shard:7000
