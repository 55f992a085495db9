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
      - {series: 'up{job="cardlb", instance="empty"}', values: 1x6}
      - {series: 'up{job="cardlb", instance="stuck"}', values: 1x6}
      - {series: 'cardlb_backend_healthy{job="cardlb", instance="stuck", backend="a"}', values: 0x6}
      - {series: 'cardlb_backend_enabled{job="cardlb", instance="stuck", backend="a"}', values: 1x6}
      - {series: 'cardlb_backend_healthy{job="cardlb", instance="stuck", backend="b"}', values: 1x6}
      - {series: 'cardlb_backend_enabled{job="cardlb", instance="stuck", backend="b"}', values: 0x6}
      - {series: 'up{job="cardlb", instance="well"}', values: 1x6}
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
