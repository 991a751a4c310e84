# The paper's example over TLS: two databases, a coordinator and three users, who hear the round
# in one broadcast on the containers' own network.
#
#   docker compose up          each user prints its report, and a gateway serves the files
#                              at http://localhost:8080, or at the port in GATEWAY_PORT
#   docker compose down -v     removes it all
#
# This measures bytes but gives no privacy: one host sees every query, and one volume holds every
# key. For other sizes, use deploy/testbed.

x-mupir: &mupir
  build:
    context: .
    dockerfile: deploy/Dockerfile
    args:
      RUST_IMAGE: ${RUST_IMAGE:-rust:1-bookworm}
  volumes: ["data:/data"]
  environment:
    MUPIR_LISTEN: 0.0.0.0:7000
    MUPIR_CA: tls/ca.pem
    MUPIR_CLIENT_CA: tls/ca.pem
    MUPIR_CLIENT_CERT: tls/client.pem
    MUPIR_CLIENT_KEY: tls/client.key

x-health: &health
  interval: 2s
  retries: 30

x-done: &done
  condition: service_completed_successfully

x-healthy: &healthy
  condition: service_healthy

x-database: &database
  <<: *mupir
  depends_on: {certs: *done, library: *done}

x-prefetch: &prefetch
  <<: *mupir
  depends_on: {coordinator: *healthy}

x-user: &user
  <<: *mupir
  depends_on: {prefetch1: *done, prefetch2: *done, prefetch3: *done}

services:
  certs:
    <<: *mupir
    command: certs --out tls --force db1 db2 db3 db4 coordinator
  library:
    <<: *mupir
    command: sample --out library --force
    depends_on: {certs: *done}

  db1:
    <<: *database
    command: serve library --tls-cert tls/db1.pem --tls-key tls/db1.key
    healthcheck: {<<: *health, test: [CMD, /mupir, health, "db1:7000"]}
  db2:
    <<: *database
    command: serve library --tls-cert tls/db2.pem --tls-key tls/db2.key
    healthcheck: {<<: *health, test: [CMD, /mupir, health, "db2:7000"]}

  coordinator:
    <<: *mupir
    command: >-
      coordinate --db db1:7000 --db db2:7000 --users 3 --memory 1/3 --window 30s
      --broadcast 239.255.0.1:7100
      --tls-cert tls/coordinator.pem --tls-key tls/coordinator.key
    healthcheck: {<<: *health, test: [CMD, /mupir, health, "coordinator:7000"]}
    depends_on: {db1: *healthy, db2: *healthy}

  prefetch1:
    <<: *prefetch
    command: prefetch --coordinator coordinator:7000 --user 1 --cache user-1/cache
  prefetch2:
    <<: *prefetch
    command: prefetch --coordinator coordinator:7000 --user 2 --cache user-2/cache
  prefetch3:
    <<: *prefetch
    command: prefetch --coordinator coordinator:7000 --user 3 --cache user-3/cache

  user1:
    <<: *user
    command: get file-1.bin --coordinator coordinator:7000 --cache user-1/cache -o user-1 --force
  user2:
    <<: *user
    command: get file-1.bin --coordinator coordinator:7000 --cache user-2/cache -o user-2 --force
  user3:
    <<: *user
    command: get file-2.bin --coordinator coordinator:7000 --cache user-3/cache -o user-3 --force

  # Steady rounds need small pieces, so the gateway has the same files at databases of its own.
  pieces:
    <<: *mupir
    command: pack library -o pieces.pack --message-size auto --compress
    depends_on: {library: *done}
  db3:
    <<: *mupir
    command: serve pieces.pack --tls-cert tls/db3.pem --tls-key tls/db3.key
    healthcheck: {<<: *health, test: [CMD, /mupir, health, "db3:7000"]}
    depends_on: {pieces: *done}
  db4:
    <<: *mupir
    command: serve pieces.pack --tls-cert tls/db4.pem --tls-key tls/db4.key
    healthcheck: {<<: *health, test: [CMD, /mupir, health, "db4:7000"]}
    depends_on: {pieces: *done}
  gateway:
    <<: *mupir
    # In a container it must listen off loopback. The port is published on the host's loopback only.
    command: gateway --db db3:7000 --db db4:7000 --steady 16Mbit --listen 0.0.0.0:8080 --insecure
    ports: ["127.0.0.1:${GATEWAY_PORT:-8080}:8080"]
    depends_on: {db3: *healthy, db4: *healthy}

volumes:
  data:
