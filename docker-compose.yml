# The cluster: `docker compose up`. The first start makes every password and certificate. See docs/deployment.md.
name: heartward

x-container: &container
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 20m, max-file: "5"}

x-heartward: &heartward
  <<: *container
  image: ${COMPOSE_PROJECT_NAME}-services
  pull_policy: never
  init: true
  env_file: [{path: .env, required: false}]

x-probing: &probing
  interval: 5s
  timeout: 5s
  retries: 3
  start_period: 10m

x-service: &service
  <<: *heartward
  depends_on:
    setup: {condition: service_completed_successfully}
    # Started, not healthy: with Kafka broken, alerting must still come up and say so.
    kafka: {condition: service_started}
  healthcheck:
    <<: *probing
    test:
      - CMD
      - bash
      - -c
      - |
        exec 3<>/dev/tcp/127.0.0.1/9100 && printf 'GET /healthz HTTP/1.0\r\n\r\n' >&3
        read -r _ status _ <&3 && tail -n 1 <&3 && [ "$$status" = 200 ]

x-settings: &settings
  HEARTWARD_DATABASE_URL: file:/run/heartward/database-url
  HEARTWARD_MQTT_URL: file:/run/heartward/mqtt-url
  HEARTWARD_KAFKA_SERVERS: ${HEARTWARD_KAFKA_SERVERS:-kafka:9092}
  HEARTWARD_PUBLIC_URL: ${HEARTWARD_PUBLIC_URL:-https://${SERVER_NAME:-localhost}:${CONSOLE_PORT:-8443}}
  HEARTWARD_HEALTH_HOST: 0.0.0.0
  HEARTWARD_HEALTH_PORT: "9100"

services:
  secrets:
    <<: *heartward
    build: {context: ., dockerfile: deploy/Dockerfile}
    restart: "no"
    entrypoint: [python, -m, heartward.operations]
    command: [secrets, /secrets, "${SERVER_NAME:-localhost},${OTHER_SERVER_NAMES:-}"]
    network_mode: none
    volumes:
      - secrets-admin:/secrets/admin
      - secrets-alerting:/secrets/alerting
      - secrets-console:/secrets/console
      - secrets-demo:/secrets/demo
      - secrets-grafana:/secrets/grafana
      - secrets-ingest:/secrets/ingest
      - secrets-mosquitto:/secrets/mosquitto
      - secrets-timescaledb:/secrets/timescaledb
      - secrets-writer:/secrets/writer

  mosquitto:
    <<: *container
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    command:
      - sh
      - -c
      - |
        accounts=/mosquitto/data/dynamic-security.json
        [ -s $$accounts ] || cp /run/heartward/dynamic-security.json $$accounts
        ulimit -n "$$(ulimit -H -n)"  # a file for each gateway
        exec mosquitto -c /mosquitto/config/mosquitto.conf
    ports: ["${BIND_ADDRESS:-0.0.0.0}:${MQTT_PORT:-8883}:8883"]
    networks: [mqtt, outside]
    volumes:
      - ./deploy/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data
      - secrets-mosquitto:/run/heartward:ro
    depends_on: &after-secrets
      secrets: {condition: service_completed_successfully}
    healthcheck:
      <<: *probing
      # Listening on 8883. Connecting would fill the log, and ingest's check shows whether it does its work.
      test: [CMD, grep, -q, ":22B3 0*:0000 0A", /proc/net/tcp]

  kafka:
    <<: *container
    image: apache/kafka:4.1.1
    environment:
      CLUSTER_ID: aGVhcnR3YXJkLWthZmthLQ
      KAFKA_HEAP_OPTS: -Xmx${KAFKA_HEAP:-1g}
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: "4"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_GROUP_MIN_SESSION_TIMEOUT_MS: "2000"
      KAFKA_LOG_CLEANER_DEDUPE_BUFFER_SIZE: "16777216"
    networks: [kafka]
    volumes: ["kafka:/var/lib/kafka/data"]
    stop_grace_period: 30s
    healthcheck:
      <<: *probing
      # Kafka's own tools start a JVM for each probe. The services' checks show whether it does its work.
      test: [CMD, bash, -c, "</dev/tcp/127.0.0.1/9092"]

  timescaledb:
    <<: *container
    image: timescale/timescaledb:2.29.2-pg17
    user: postgres
    command: [postgres, -c, max_connections=200]
    environment:
      POSTGRES_DB: heartward
      POSTGRES_PASSWORD_FILE: /run/heartward/password
      TIMESCALEDB_TELEMETRY: "off"
      TS_TUNE_MEMORY: ${DATABASE_MEMORY:-2GB}
    shm_size: 512m
    networks: [database]
    volumes:
      - timescaledb:/var/lib/postgresql/data
      - secrets-timescaledb:/run/heartward:ro
    depends_on: *after-secrets
    stop_grace_period: 1m
    healthcheck:
      <<: *probing
      # Over TCP, since the server that initialises a new volume listens only on its socket.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=postgres, --dbname=heartward]

  setup:
    <<: *heartward
    restart: "no"
    entrypoint: [sh, -ec]
    command:
      - |
        python -m heartward.operations database /run/heartward
        python -m heartward.operations broker /run/heartward
    environment: *settings
    networks: [database, mqtt]
    volumes: ["secrets-admin:/run/heartward:ro"]
    depends_on:
      timescaledb: {condition: service_healthy}
      mosquitto: {condition: service_healthy}

  ingest:
    <<: *service
    command: [ingest]
    environment: *settings
    networks: [mqtt, kafka, database]
    volumes: ["secrets-ingest:/run/heartward:ro"]

  worker:
    <<: *service
    command: [worker]
    environment: *settings
    networks: [kafka]

  writer:
    <<: *service
    command: [writer]
    environment: *settings
    networks: [kafka, database]
    volumes: ["secrets-writer:/run/heartward:ro"]

  alerting:
    <<: *service
    command: [alerting]
    environment:
      <<: *settings
      HEARTWARD_WEBHOOK_SECRET: ${HEARTWARD_WEBHOOK_SECRET:-file:/run/heartward/webhook-secret}
    networks: [kafka, database, outside]
    volumes: ["secrets-alerting:/run/heartward:ro"]

  console:
    <<: *service
    command: [console, --host=0.0.0.0, --port=8443]
    environment:
      <<: *settings
      HEARTWARD_TLS_CERT: /run/heartward/server.crt
      HEARTWARD_TLS_KEY: /run/heartward/server.key
    ports: ["${BIND_ADDRESS:-0.0.0.0}:${CONSOLE_PORT:-8443}:8443"]
    networks: [kafka, database, outside]
    volumes: ["secrets-console:/run/heartward:ro"]

  grafana:
    <<: *container
    image: grafana/grafana:13.2.4
    init: true
    environment:
      GF_SERVER_PROTOCOL: https
      GF_SERVER_ROOT_URL: https://${SERVER_NAME:-localhost}:${GRAFANA_PORT:-3000}/
      GF_SERVER_CERT_FILE: /run/heartward/server.crt
      GF_SERVER_CERT_KEY: /run/heartward/server.key
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/heartward/admin-password
      GF_SECURITY_SECRET_KEY__FILE: /run/heartward/secret-key
      GF_SECURITY_COOKIE_SECURE: "true"
      GF_SECURITY_DISABLE_GRAVATAR: "true"
      GF_SNAPSHOTS_EXTERNAL_ENABLED: "false"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_MIN_REFRESH_INTERVAL: 1s
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/ward.json
      GF_PUBLIC_DASHBOARDS_ENABLED: "false"
    ports: ["${BIND_ADDRESS:-0.0.0.0}:${GRAFANA_PORT:-3000}:3000"]
    networks: [database, outside]
    volumes:
      - ./dashboards/provisioning:/etc/grafana/provisioning:ro
      - ./dashboards/json:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
      - secrets-grafana:/run/heartward:ro
    depends_on:
      setup: {condition: service_completed_successfully}
    healthcheck:
      <<: *probing
      test: [CMD, wget, -q, -O, /dev/null, --no-check-certificate, "https://127.0.0.1:3000/api/health"]

  # Any administrative command: docker compose run --rm admin doctor
  admin:
    <<: *heartward
    profiles: [admin]
    restart: "no"
    logging: {driver: none}  # it prints passwords and backups
    environment:
      <<: *settings
      HEARTWARD_GATEWAY_BROKER: mqtts://${SERVER_NAME:-localhost}:${MQTT_PORT:-8883}
      HEARTWARD_CERTIFICATES: /run/heartward
    networks: [mqtt, kafka, database, outside]
    volumes: ["secrets-admin:/run/heartward:ro"]

  demo-setup:
    <<: *heartward
    profiles: [demo]
    restart: "no"
    entrypoint: [python, -m, heartward.operations]
    command: [broker, /run/heartward, --demo]
    environment: *settings
    networks: [mqtt]
    volumes: ["secrets-admin:/run/heartward:ro"]
    depends_on:
      setup: {condition: service_completed_successfully}

  # Simulated patients behind a real bridge, which logs in over TLS like any gateway.
  demo:
    <<: *service
    profiles: [demo]
    restart: "no"
    command: [simulate, --bridge, --gateway=demo, --mqtt-ca-file=/run/heartward/authority.crt]
    environment: *settings
    networks: [mqtt, database]
    volumes: ["secrets-demo:/run/heartward:ro"]
    depends_on:
      demo-setup: {condition: service_completed_successfully}
      ingest: {condition: service_healthy}
      worker: {condition: service_healthy}
      alerting: {condition: service_healthy}

networks:
  mqtt: {internal: true}
  kafka: {internal: true}
  database: {internal: true}
  outside:

volumes:
  mosquitto:
  kafka:
  timescaledb:
  grafana:
  secrets-admin:
  secrets-alerting:
  secrets-console:
  secrets-demo:
  secrets-grafana:
  secrets-ingest:
  secrets-mosquitto:
  secrets-timescaledb:
  secrets-writer:
