# Opens the proxy to the Service.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop
spec:
  template:
    spec:
      initContainers:
        - name: bestby
          env:
            - {name: BESTBY_LISTEN, value: ":8080"}
