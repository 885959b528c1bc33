# The demo with its monitoring: docker compose up --build
#   proxy        http://127.0.0.1:8080/products/1
#   status page  http://127.0.0.1:9180/  (any name; the password is "demo" unless BESTBY_ADMIN_TOKEN is set)
#   Prometheus   http://127.0.0.1:9090/
#   Grafana      http://127.0.0.1:3000/
name: bestby

x-bestby: &bestby
  build: .
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  api:
    <<: *bestby
    command: [demo, --api, ":8000"]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8000), 2)"]
      interval: 5s
      start_period: 20s

  bestby:
    <<: *bestby
    environment:
      BESTBY_UPSTREAM: http://api:8000
      BESTBY_REDIS: redis://redis:6379/0
      BESTBY_BUDGET: 5%
      BESTBY_ADMIN_TOKEN: ${BESTBY_ADMIN_TOKEN:-demo}
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:9180:9180"]
    stop_grace_period: 30s # longer than drain_timeout
    depends_on:
      api: {condition: service_healthy}
      redis: {condition: service_healthy}

  traffic:
    <<: *bestby
    command: [demo, --traffic, "http://bestby:8080"]
    healthcheck: {disable: true}
    depends_on:
      bestby: {condition: service_healthy}

  redis:
    image: redis:7.4-alpine
    command: [redis-server, --save, ""]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 5s

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes: ["./deploy/prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/bestby.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]
