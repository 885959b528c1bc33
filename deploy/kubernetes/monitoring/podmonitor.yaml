apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: bestby
spec:
  selector:
    matchLabels:
      bestby: sidecar
  jobLabel: app.kubernetes.io/name # the rules and the dashboard tell applications apart by job
  podMetricsEndpoints:
    - port: bestby-admin
      path: /metrics
      interval: 15s
