# Adds bestby to every Deployment that is labelled bestby=sidecar. Its user supplies the ConfigMap.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: sidecar.yaml
    target: {kind: Deployment, labelSelector: bestby=sidecar}
