# Each pool alerts on its own. The default pool's series have no `pool` label, and so its alerts have none.
groups:
  - name: cardlb
    rules:
      - alert: CardlbDown
        expr: up{job="cardlb"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The admin port does not answer, or refuses the token.

      # Written with "unless" because an empty pool has no series to sum. cardlb_info lists the pools in use.
      - alert: CardlbNoBackend
        expr: >-
          max without (policy, version) (cardlb_info{job="cardlb"})
          unless on (job, instance, pool) cardlb_backend_healthy * cardlb_backend_enabled == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ with $labels.pool }}Pool {{ . }}: {{ end }}No backend is both healthy and enabled."

      - alert: CardlbErrors
        expr: >-
          sum by (job, instance, pool) (rate(cardlb_requests_total{code=~"5.."}[5m]))
          / sum by (job, instance, pool) (rate(cardlb_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ with $labels.pool }}Pool {{ . }}: {{ end }}More than 5% of requests end with a 5xx status."

      - alert: CardlbBackendUnhealthy
        expr: cardlb_backend_healthy == 0 and cardlb_backend_enabled == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ with $labels.pool }}Pool {{ . }}: {{ end }}{{ $labels.backend }} is unhealthy. Mend it or drain it."

      - alert: CardlbRedisDown
        expr: cardlb_redis_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ with $labels.pool }}Pool {{ . }}: {{ end }}Redis is out of reach, so this replica sees only its own jobs."

      - alert: CardlbRedisRepairs
        expr: sum without (what) (rate(cardlb_redis_repairs_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ with $labels.pool }}Pool {{ . }}: {{ end }}What Redis holds needs repair again and again. Check its evictions and the network."

      - alert: CardlbShedding
        expr: rate(cardlb_shed_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ with $labels.pool }}Pool {{ . }}: {{ end }}Requests are refused with {{ $labels.cause }}. Add workers or raise the limit."

      - alert: CardlbNearCapacity
        expr: cardlb_load > 0.95
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ with $labels.pool }}Pool {{ . }}: {{ end }}The load is above 0.95, where queues grow fast. Add workers."

      - alert: CardlbPoorTags
        expr: cardlb_tag_correlation < 0.3
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ with $labels.pool }}Pool {{ . }}: {{ end }}Size estimates say little about service times. Check the tags."
