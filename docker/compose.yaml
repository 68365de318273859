# A primary and two streaming replicas with quorum commit, for development. See docs/sandbox.md.
#
#   docker compose -f docker/compose.yaml up -d
#   psql postgres://postgres:postgres@127.0.0.1:5441/postgres

x-node: &node
  image: ${PG_SWITCHYARD_IMAGE:-postgres:18}
  user: postgres
  entrypoint: [sh, /node.sh]
  # PostgreSQL's fast shutdown.
  stop_signal: SIGINT
  shm_size: 256mb
  environment:
    POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-postgres}
    REPLICATOR_PASSWORD: ${REPLICATOR_PASSWORD:-replicator}
  healthcheck:
    test: [CMD, sh, /node.sh, --ready]
    interval: 2s
    start_period: 60s

services:
  node1:
    <<: *node
    command: [node1]
    ports: ['127.0.0.1:${NODE1_PORT:-5441}:5432']
    volumes: ['./node.sh:/node.sh:ro', 'node1:/var/lib/postgresql']

  node2:
    <<: *node
    command: [node2, node1]
    ports: ['127.0.0.1:${NODE2_PORT:-5442}:5432']
    volumes: ['./node.sh:/node.sh:ro', 'node2:/var/lib/postgresql']

  node3:
    <<: *node
    command: [node3, node1]
    ports: ['127.0.0.1:${NODE3_PORT:-5443}:5432']
    volumes: ['./node.sh:/node.sh:ro', 'node3:/var/lib/postgresql']

volumes:
  node1:
  node2:
  node3:
