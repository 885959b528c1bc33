apiVersion: apps/v1
kind: Deployment
metadata:
  name: storefront
  labels:
    bestby: sidecar
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: storefront
  template:
    metadata:
      labels:
        app.kubernetes.io/name: storefront
    spec:
      terminationGracePeriodSeconds: 45 # the application's own shutdown, then bestby's drain_timeout
      containers:
        # Your application goes here, with http://127.0.0.1:8080 as the API's base URL.
        # The demo's traffic stands in for it.
        - name: app
          image: bestby
          args: [demo, --traffic, "http://127.0.0.1:8080"]
          resources:
            requests: {cpu: 100m, memory: 96Mi}
            limits: {memory: 192Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
