apiVersion: 1
providers:
  - name: cardlb
    type: file
    options:
      path: /etc/grafana/dashboards
