# Scrapes one host on this machine: prometheus --config.file=metrics/prometheus.yml
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: slphost # the alerts and the dashboard go by this name
    static_configs:
      - targets: ['127.0.0.1:2539']
    # Once the API has tokens, with the one in auth.scrapeToken:
    # authorization: { credentials_file: /run/secrets/scrape-token }
