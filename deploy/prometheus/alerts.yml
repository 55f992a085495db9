groups:
  - name: cardlb
    rules:
      - alert: CardlbDown
        expr: up{job="cardlb"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The admin port does not answer, or refuses the token.

      # Written with "unless" because an empty pool has no series to sum.
      - alert: CardlbNoBackend
        expr: up{job="cardlb"} == 1 unless on (job, instance) cardlb_backend_healthy * cardlb_backend_enabled == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No backend is both healthy and enabled.

      - alert: CardlbErrors
        expr: >-
          sum by (job, instance) (rate(cardlb_requests_total{code=~"5.."}[5m]))
          / sum by (job, instance) (rate(cardlb_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: More than 5% of requests end with a 5xx status.

      - alert: CardlbBackendUnhealthy
        expr: cardlb_backend_healthy == 0 and cardlb_backend_enabled == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} is unhealthy. Mend it or drain it."

      - alert: CardlbShedding
        expr: rate(cardlb_shed_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Requests are refused with {{ $labels.cause }}. Add workers or raise the limit."

      - alert: CardlbNearCapacity
        expr: cardlb_load > 0.95
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The load is above 0.95, where queues grow fast. Add workers.

      - alert: CardlbPoorTags
        expr: cardlb_tag_correlation < 0.3
        for: 30m
        labels: {severity: info}
        annotations:
          summary: Size estimates say little about service times. Check the tags.
