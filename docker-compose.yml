# The testbed: locust -> dispatcher -> FCFS workers. See docs/testbed.md.

x-confined: &confined
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# The default is public, and fit only for ports on 127.0.0.1.
x-token: &token
  CARDLB_ADMIN_TOKEN: ${CARDLB_ADMIN_TOKEN:-local-testbed}

services:
  dispatcher:
    <<: *confined
    build: .
    command: serve --backend http://worker:9000 --admin-host 0.0.0.0
    environment:
      <<: *token
      CARDLB_POLICY: ${CARDLB_POLICY:-card}
      CARDLB_TIMEOUTS__DRAIN: "25"
    volumes:
      - /var/spool/cardlb # for bodies that wait on disk
    stop_grace_period: 30s # longer than the drain, so that Docker never has to kill it
    ports:
      - 127.0.0.1:${TESTBED_PORT:-8080}:8080
      - 127.0.0.1:${TESTBED_ADMIN_PORT:-8081}:8081
    depends_on:
      worker:
        condition: service_healthy

  worker:
    <<: *confined
    build: .
    command: worker --host 0.0.0.0 --port 9000
    deploy:
      replicas: 4
    healthcheck:
      test: [CMD, healthcheck, "9000", /healthz]

  locust:
    <<: *confined
    build: .
    entrypoint: [sh, -c, 'exec locust -f "$$(cardlb loadtest --locustfile)" "$$@"', locust]
    # A schedule is drawn in advance and so has an end. locust then quits, and Docker starts it again.
    command: >-
      --host http://dispatcher:8080 --users 1 --autostart --autoquit 0 --exit-code-on-error 0
      --duration ${TESTBED_ROUND_SECONDS:-21600} --run-time ${TESTBED_ROUND_SECONDS:-21600}
    restart: unless-stopped
    environment:
      LOCUST_WORKERS: ${LOCUST_WORKERS:-4}
      LOCUST_LOAD: ${LOCUST_LOAD:-0.85}
    healthcheck:
      test: [CMD, healthcheck, "8089", /]
    ports:
      - 127.0.0.1:${TESTBED_LOCUST_PORT:-8089}:8089
    depends_on:
      dispatcher:
        condition: service_healthy

  prometheus:
    <<: *confined
    profiles: [monitoring]
    image: prom/prometheus:v3.5.0
    # Prometheus reads a token from a file, and not from the environment.
    entrypoint: [sh, -c, 'printf %s "$$CARDLB_ADMIN_TOKEN" >/tmp/admin-token && exec prometheus "$$@"', prometheus]
    command: --config.file=/etc/prometheus/prometheus.yml --storage.tsdb.path=/prometheus
    environment: *token
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
    ports:
      - 127.0.0.1:${TESTBED_PROMETHEUS_PORT:-9090}:9090

  grafana:
    <<: *confined
    profiles: [monitoring]
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/cardlb.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    ports:
      - 127.0.0.1:${TESTBED_GRAFANA_PORT:-3000}:3000
    depends_on: [prometheus]
