global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: cardlb
    authorization:
      credentials_file: /tmp/admin-token
    static_configs:
      - targets: ["dispatcher:8081"]
