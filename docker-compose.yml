# Two simulated plants share the node `optimizer`. A third, `levels`, has a node for each pump.
# Each container sees only its own secret key.
x-flowjump: &flowjump
  # With an `image` too, Compose would first try to pull that name from a registry.
  build: .
  init: true
  cap_drop: [ALL]

services:
  keys:
    <<: *flowjump
    command: >-
      keygen keys/node/node keys/tank/tank keys/reactor/reactor
      keys/pump-1/pump-1 keys/pump-2/pump-2 keys/levels/levels --public keys/public --keep
    volumes:
      - public-keys:/data/keys/public
      - node-key:/data/keys/node
      - tank-key:/data/keys/tank
      - reactor-key:/data/keys/reactor
      - pump-1-key:/data/keys/pump-1
      - pump-2-key:/data/keys/pump-2
      - levels-key:/data/keys/levels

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

  pump-1:
    <<: *flowjump
    command: >-
      serve two-pumps --bind tcp://${FLOWJUMP_LISTEN:-0.0.0.0}:${FLOWJUMP_PUMP_1_PORT:-5556}
      --state state-1 --key keys/pump-1/pump-1.key_secret
      --allow keys/public/levels.key --allow keys/public/pump-1.key
    restart: unless-stopped
    depends_on:
      keys: { condition: service_completed_successfully }
    volumes:
      - public-keys:/data/keys/public:ro
      - pump-1-key:/data/keys/pump-1:ro
      - pump-1-state:/data/state-1
    healthcheck:
      test: >-
        flowjump status --connect tcp://127.0.0.1:${FLOWJUMP_PUMP_1_PORT:-5556}
        --key keys/pump-1/pump-1.key_secret --server-key keys/public/pump-1.key
      interval: 10s
      timeout: 10s

  pump-2:
    <<: *flowjump
    command: >-
      serve two-pumps --bind tcp://${FLOWJUMP_LISTEN:-0.0.0.0}:${FLOWJUMP_PUMP_2_PORT:-5557}
      --state state-2 --key keys/pump-2/pump-2.key_secret
      --allow keys/public/levels.key --allow keys/public/pump-2.key
    restart: unless-stopped
    depends_on:
      keys: { condition: service_completed_successfully }
    volumes:
      - public-keys:/data/keys/public:ro
      - pump-2-key:/data/keys/pump-2:ro
      - pump-2-state:/data/state-2
    healthcheck:
      test: >-
        flowjump status --connect tcp://127.0.0.1:${FLOWJUMP_PUMP_2_PORT:-5557}
        --key keys/pump-2/pump-2.key_secret --server-key keys/public/pump-2.key
      interval: 10s
      timeout: 10s

  levels:
    <<: *flowjump
    command: >-
      plant two-pumps --loop levels --speed ${FLOWJUMP_SPEED:-60} --key keys/levels/levels.key_secret
      --connect tcp://${FLOWJUMP_NODE:-pump-1}:${FLOWJUMP_PUMP_1_PORT:-5556}
      --server-key keys/public/pump-1.key
      --connect tcp://${FLOWJUMP_NODE:-pump-2}:${FLOWJUMP_PUMP_2_PORT:-5557}
      --server-key keys/public/pump-2.key
    restart: on-failure
    depends_on:
      pump-1: { condition: service_healthy }
      pump-2: { condition: service_healthy }
    volumes:
      - public-keys:/data/keys/public:ro
      - levels-key:/data/keys/levels:ro
    # It is healthy as long as either node steers it.
    healthcheck:
      test: >-
        flowjump status --connect tcp://${FLOWJUMP_NODE:-pump-1}:${FLOWJUMP_PUMP_1_PORT:-5556}
        --key keys/levels/levels.key_secret --server-key keys/public/pump-1.key | grep -q '^levels/1 '
        ||
        flowjump status --connect tcp://${FLOWJUMP_NODE:-pump-2}:${FLOWJUMP_PUMP_2_PORT:-5557}
        --key keys/levels/levels.key_secret --server-key keys/public/pump-2.key | grep -q '^levels/2 '
      interval: 10s
      timeout: 10s

volumes:
  public-keys:
  node-key:
  tank-key:
  reactor-key:
  pump-1-key:
  pump-2-key:
  levels-key:
  state:
  pump-1-state:
  pump-2-state:
