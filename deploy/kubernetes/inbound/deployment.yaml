apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop
  labels:
    bestby: sidecar
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: shop
  template:
    metadata:
      labels:
        app.kubernetes.io/name: shop
    spec:
      terminationGracePeriodSeconds: 45 # preStop, the API's own shutdown, then bestby's drain_timeout
      containers:
        # Your API goes here. The demo API stands in for it.
        - name: api
          image: bestby
          args: [demo, --api, ":8000"]
          # bestby's readiness ignores the upstream, so this is what keeps traffic from a starting API.
          readinessProbe:
            httpGet: {path: /, port: 8000}
            periodSeconds: 5
          # The API is stopped first, and must go on answering until the Service has dropped the pod.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          resources:
            requests: {cpu: 100m, memory: 96Mi}
            limits: {memory: 192Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
