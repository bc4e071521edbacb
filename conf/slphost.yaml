# Every key is optional, and this file shows the defaults. docs/configuration.md explains each one.
# Times have a unit: 500ms, 5s, 10m, 1h. So do sizes: 64KiB, 128MiB, 1GiB.

# The domain under which this host is known. tel:N means the user N@realm.
realm: localhost

# The SLP for dialogues that name none.
defaultSlp: default

# JSIP over WebSocket: ws://<listen>/rtc?userid=alice@example.com
rtc:
  listen: 127.0.0.1:8080
  pingInterval: 30s

# /metrics, /healthz and /readyz
api:
  listen: 127.0.0.1:2539

jsip:
  transTimer: 5s # a request other than INVITE gets 408 after this
  prTimer: 60s # and an INVITE, counted from its last provisional response
  sessionTimer: 600s # Expire, for an INVITE that has none
  reconnectGrace: 30s # how long a user's calls outlast the connection
  servers: [] # other JSIP servers that plugins may reach, as host:port

# Phones and trunks. See docs/sip.md.
# sip: { udp: 127.0.0.1:5060, tcp: 127.0.0.1:5060 }

# Other hosts that name the same NATS are one service with this one. See docs/cluster.md.
# cluster: { servers: [nats://127.0.0.1:4222] }

# For each plugin. The manual lists more.
limits:
  memory: 128MiB
  turnTime: 1s # how long its code may run without a pause
  drainTime: 1h # how long an old version may keep its calls after a reload

# Origins that your own plugins may fetch, such as https://api.example.com
egress: []

# Other people's plugins go into plugins/@<tenant>/. SIGHUP takes up changes to this file.
tenants:
  # acme:
  #   domains: [acme.example]
  #   limits: { sessions: 200 }

# Needed before either port may listen beyond loopback. See docs/security.md.
auth:
  # jwt: { secret: { env: SLPHOST_JWT_SECRET } }
  # operatorToken: { env: SLPHOST_OPERATOR_TOKEN }

reload:
  poll: false # true where changes go unnoticed, as on bind mounts and network drives

# After SIGINT or SIGTERM, calls have this long to end before they get BYE.
shutdownTime: 8s

log:
  level: info # debug, info, warn or error
