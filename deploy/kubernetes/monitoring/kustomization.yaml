# Needs the Prometheus Operator's custom resources. One PodMonitor covers every sidecar in its namespace.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - podmonitor.yaml
