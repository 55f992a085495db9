# promtool test rules alerts_test.yml
# Each case has a series that must fire beside one that must not.
rule_files: [alerts.yml]

tests:
  - name: a missed scrape is forgiven
    interval: 1m
    input_series:
      - {series: 'up{job="cardlb", instance="gone"}', values: 0x5}
      - {series: 'up{job="cardlb", instance="blip"}', values: 1 1 0 1 1 1}
    alert_rule_test:
      - alertname: CardlbDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: cardlb, instance: gone}
            exp_annotations: {summary: "The admin port does not answer, or refuses the token."}

  - name: unhealthy, drained and empty pools
    interval: 1m
    input_series:
      - {series: 'cardlb_info{job="cardlb", instance="empty", policy="card", version="1"}', values: 1x6}
      - {series: 'cardlb_info{job="cardlb", instance="stuck", policy="card", version="1"}', values: 1x6}
      - {series: 'cardlb_backend_healthy{job="cardlb", instance="stuck", backend="a"}', values: 0x6}
      - {series: 'cardlb_backend_enabled{job="cardlb", instance="stuck", backend="a"}', values: 1x6}
      - {series: 'cardlb_backend_healthy{job="cardlb", instance="stuck", backend="b"}', values: 1x6}
      - {series: 'cardlb_backend_enabled{job="cardlb", instance="stuck", backend="b"}', values: 0x6}
      - {series: 'cardlb_info{job="cardlb", instance="well", policy="card", version="1"}', values: 1x6}
      - {series: 'cardlb_backend_healthy{job="cardlb", instance="well", backend="a"}', values: 1x6}
      - {series: 'cardlb_backend_enabled{job="cardlb", instance="well", backend="a"}', values: 1x6}
      - {series: 'cardlb_backend_healthy{job="cardlb", instance="well", backend="b"}', values: 0x6}
      - {series: 'cardlb_backend_enabled{job="cardlb", instance="well", backend="b"}', values: 0x6}
    alert_rule_test:
      - alertname: CardlbNoBackend
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: cardlb, instance: empty}
            exp_annotations: {summary: No backend is both healthy and enabled.}
          - exp_labels: {severity: critical, job: cardlb, instance: stuck}
            exp_annotations: {summary: No backend is both healthy and enabled.}
      - {alertname: CardlbBackendUnhealthy, eval_time: 4m, exp_alerts: []}
      - alertname: CardlbBackendUnhealthy
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: cardlb, instance: stuck, backend: a}
            exp_annotations: {summary: a is unhealthy. Mend it or drain it.}

  - name: a fail-over of Redis is forgiven
    interval: 1m
    input_series:
      - {series: 'cardlb_redis_up{instance="alone"}', values: 0x5}
      - {series: 'cardlb_redis_up{instance="blip"}', values: 1 1 0 1 1 1}
    alert_rule_test:
      - alertname: CardlbRedisDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: alone}
            exp_annotations: {summary: "Redis is out of reach, so this replica sees only its own jobs."}

  - name: one repair in Redis is forgiven
    interval: 1m
    input_series:
      - {series: 'cardlb_redis_repairs_total{instance="evicting", what="jobs"}', values: 0+1x20}
      - {series: 'cardlb_redis_repairs_total{instance="blip", what="connection"}', values: 0 1x20}
    alert_rule_test:
      - alertname: CardlbRedisRepairs
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: evicting}
            exp_annotations: {summary: What Redis holds needs repair again and again. Check its evictions and the network.}

  - name: only the server's errors count
    interval: 1m
    input_series:
      - {series: 'cardlb_requests_total{instance="failing", code="200"}', values: 0+90x10}
      - {series: 'cardlb_requests_total{instance="failing", code="502"}', values: 0+10x10}
      - {series: 'cardlb_requests_total{instance="well", code="404"}', values: 0+99x10}
      - {series: 'cardlb_requests_total{instance="well", code="502"}', values: 0+1x10}
    alert_rule_test:
      - alertname: CardlbErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: failing}
            exp_annotations: {summary: More than 5% of requests end with a 5xx status.}

  - name: shedding that goes on, and one burst
    interval: 15s
    input_series:
      - {series: 'cardlb_shed_total{cause="queue_full"}', values: 0+1x40}
      - {series: 'cardlb_shed_total{cause="queue_timeout"}', values: 0 500x39}
    alert_rule_test:
      - alertname: CardlbShedding
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, cause: queue_full}
            exp_annotations: {summary: Requests are refused with queue_full. Add workers or raise the limit.}

  - name: what the proxy has learned
    interval: 1m
    input_series:
      - {series: 'cardlb_load{instance="poor"}', values: 0.97x31}
      - {series: 'cardlb_load{instance="well"}', values: 0.85x31}
      - {series: 'cardlb_tag_correlation{instance="poor"}', values: 0.1x31}
      - {series: 'cardlb_tag_correlation{instance="well"}', values: 0.9x31}
    alert_rule_test:
      - alertname: CardlbNearCapacity
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: poor}
            exp_annotations: {summary: "The load is above 0.95, where queues grow fast. Add workers."}
      - alertname: CardlbPoorTags
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: info, instance: poor}
            exp_annotations: {summary: Size estimates say little about service times. Check the tags.}

  - name: a dead pool beside a healthy one, and a default pool that is not in use
    interval: 1m
    input_series:
      - {series: 'cardlb_info{job="cardlb", instance="mixed"}', values: 1x6}
      - {series: 'cardlb_backend_healthy{job="cardlb", instance="mixed", backend="a"}', values: 1x6}
      - {series: 'cardlb_backend_enabled{job="cardlb", instance="mixed", backend="a"}', values: 1x6}
      - {series: 'cardlb_info{job="cardlb", instance="mixed", pool="large"}', values: 1x6}
      - {series: 'cardlb_backend_healthy{job="cardlb", instance="mixed", pool="large", backend="b"}', values: 0x6}
      - {series: 'cardlb_backend_enabled{job="cardlb", instance="mixed", pool="large", backend="b"}', values: 1x6}
      - {series: 'cardlb_info{job="cardlb", instance="inverse"}', values: 1x6}
      - {series: 'cardlb_backend_healthy{job="cardlb", instance="inverse", backend="a"}', values: 0x6}
      - {series: 'cardlb_backend_enabled{job="cardlb", instance="inverse", backend="a"}', values: 1x6}
      - {series: 'cardlb_info{job="cardlb", instance="inverse", pool="large"}', values: 1x6}
      - {series: 'cardlb_backend_healthy{job="cardlb", instance="inverse", pool="large", backend="b"}', values: 1x6}
      - {series: 'cardlb_backend_enabled{job="cardlb", instance="inverse", pool="large", backend="b"}', values: 1x6}
      - {series: 'cardlb_info{job="cardlb", instance="named", pool="large"}', values: 1x6}
      - {series: 'cardlb_backend_healthy{job="cardlb", instance="named", pool="large", backend="b"}', values: 1x6}
      - {series: 'cardlb_backend_enabled{job="cardlb", instance="named", pool="large", backend="b"}', values: 1x6}
      - {series: 'up{job="cardlb", instance="named"}', values: 1x6}
      - {series: 'cardlb_queued_jobs{job="cardlb", instance="named"}', values: 0x6}
    alert_rule_test:
      - alertname: CardlbNoBackend
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: cardlb, instance: mixed, pool: large}
            exp_annotations: {summary: "Pool large: No backend is both healthy and enabled."}
          - exp_labels: {severity: critical, job: cardlb, instance: inverse}
            exp_annotations: {summary: "No backend is both healthy and enabled."}
      - alertname: CardlbBackendUnhealthy
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: cardlb, instance: mixed, pool: large, backend: b}
            exp_annotations: {summary: "Pool large: b is unhealthy. Mend it or drain it."}
          - exp_labels: {severity: warning, job: cardlb, instance: inverse, backend: a}
            exp_annotations: {summary: "a is unhealthy. Mend it or drain it."}

  - name: a busy pool that is well does not hide a quiet one's trouble
    interval: 1m
    input_series:
      - {series: 'cardlb_requests_total{code="200"}', values: 0+1000x31}
      - {series: 'cardlb_requests_total{pool="large", code="502"}', values: 0+1x31}
      - {series: 'cardlb_shed_total{cause="queue_full"}', values: 0x31}
      - {series: 'cardlb_shed_total{pool="large", cause="queue_full"}', values: 0+1x31}
      - {series: 'cardlb_load', values: 0.5x31}
      - {series: 'cardlb_load{pool="large"}', values: 0.97x31}
      - {series: 'cardlb_tag_correlation', values: 0.9x31}
      - {series: 'cardlb_tag_correlation{pool="large"}', values: 0.1x31}
    alert_rule_test:
      - alertname: CardlbErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, pool: large}
            exp_annotations: {summary: "Pool large: More than 5% of requests end with a 5xx status."}
      - alertname: CardlbShedding
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, pool: large, cause: queue_full}
            exp_annotations: {summary: "Pool large: Requests are refused with queue_full. Add workers or raise the limit."}
      - alertname: CardlbNearCapacity
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, pool: large}
            exp_annotations: {summary: "Pool large: The load is above 0.95, where queues grow fast. Add workers."}
      - alertname: CardlbPoorTags
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: info, pool: large}
            exp_annotations: {summary: "Pool large: Size estimates say little about service times. Check the tags."}
