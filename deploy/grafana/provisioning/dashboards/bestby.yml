apiVersion: 1
providers:
  - name: bestby
    type: file
    options:
      path: /etc/grafana/dashboards
