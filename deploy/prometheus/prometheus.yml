global:
  scrape_interval: 5s # lively for the demo; the rules also work at 60s
  evaluation_interval: 15s

rule_files:
  - rules.yml

scrape_configs:
  # One job for each application, with all its instances. /metrics needs no token.
  - job_name: bestby
    static_configs:
      - targets: ["bestby:9180"]
