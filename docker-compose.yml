# One optimizer node and two simulated plants. Each container sees only its own secret key.
x-flowjump: &flowjump
  # With an `image` too, Compose would first try to pull that name from a registry.
  build: .
  init: true
  cap_drop: [ALL]

services:
  keys:
    <<: *flowjump
    command: keygen keys/node/node keys/tank/tank keys/reactor/reactor --public keys/public --keep
    volumes:
      - public-keys:/data/keys/public
      - node-key:/data/keys/node
      - tank-key:/data/keys/tank
      - reactor-key:/data/keys/reactor

  optimizer:
    <<: *flowjump
    command: >-
      serve --bind tcp://${FLOWJUMP_LISTEN:-0.0.0.0}:${FLOWJUMP_PORT:-5555} --state state
      --key keys/node/node.key_secret --allow keys/public
    restart: unless-stopped
    depends_on:
      keys: { condition: service_completed_successfully }
    volumes:
      - public-keys:/data/keys/public:ro
      - node-key:/data/keys/node:ro
      - state:/data/state
    healthcheck:
      test: >-
        flowjump status --connect tcp://127.0.0.1:${FLOWJUMP_PORT:-5555}
        --key keys/node/node.key_secret --server-key keys/public/node.key
      interval: 10s
      timeout: 10s

  tank:
    <<: *flowjump
    command: >-
      plant quadruple-tank --optimizer hhb --loop tank --speed ${FLOWJUMP_SPEED:-60}
      --connect tcp://${FLOWJUMP_NODE:-optimizer}:${FLOWJUMP_PORT:-5555}
      --key keys/tank/tank.key_secret --server-key keys/public/node.key
    restart: on-failure
    depends_on:
      optimizer: { condition: service_healthy }
    volumes:
      - public-keys:/data/keys/public:ro
      - tank-key:/data/keys/tank:ro
    healthcheck:
      test: >-
        flowjump status --connect tcp://${FLOWJUMP_NODE:-optimizer}:${FLOWJUMP_PORT:-5555}
        --key keys/tank/tank.key_secret --server-key keys/public/node.key | grep -q '^tank '
      interval: 10s
      timeout: 10s

  reactor:
    <<: *flowjump
    command: >-
      plant williams-otto-constrained --optimizer hhb --loop reactor --speed ${FLOWJUMP_SPEED:-60}
      --connect tcp://${FLOWJUMP_NODE:-optimizer}:${FLOWJUMP_PORT:-5555}
      --key keys/reactor/reactor.key_secret --server-key keys/public/node.key
    restart: on-failure
    depends_on:
      optimizer: { condition: service_healthy }
    volumes:
      - public-keys:/data/keys/public:ro
      - reactor-key:/data/keys/reactor:ro
    healthcheck:
      test: >-
        flowjump status --connect tcp://${FLOWJUMP_NODE:-optimizer}:${FLOWJUMP_PORT:-5555}
        --key keys/reactor/reactor.key_secret --server-key keys/public/node.key | grep -q '^reactor '
      interval: 10s
      timeout: 10s

volumes:
  public-keys:
  node-key:
  tank-key:
  reactor-key:
  state:
