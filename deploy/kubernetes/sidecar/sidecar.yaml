apiVersion: apps/v1
kind: Deployment
metadata:
  name: any # the target in kustomization.yaml chooses
spec:
  template:
    metadata:
      labels:
        bestby: sidecar
    spec:
      initContainers:
        # A native sidecar: it is ready before the pod's containers start, and is stopped after they end.
        - name: bestby
          image: bestby
          restartPolicy: Always
          args: [serve]
          env:
            - {name: BESTBY_CONFIG, value: /etc/bestby/bestby.yaml}
            # Private to the pod, unless the Deployment opens it as the inbound example does.
            - {name: BESTBY_LISTEN, value: "127.0.0.1:8080"}
            # The kubelet and Prometheus come from outside. Without a token they get only health and metrics.
            - {name: BESTBY_ADMIN, value: ":9180"}
          envFrom:
            # BESTBY_ADMIN_TOKEN, and BESTBY_REDIS with its password.
            - secretRef: {name: bestby-secrets, optional: true}
          ports:
            - {name: bestby-admin, containerPort: 9180}
          startupProbe:
            httpGet: {path: /readyz, port: 9180}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: 9180}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: 9180}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            # It uses one core at most. A CPU limit would add throttling to every request.
            requests: {cpu: 100m, memory: 192Mi}
            # The process, the memory tier, and as much again for bodies on their way in.
            limits: {memory: 384Mi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: bestby-config, mountPath: /etc/bestby, readOnly: true}
      volumes:
        - name: bestby-config
          configMap: {name: bestby}
