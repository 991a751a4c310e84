# A site's coordinator. It needs the secret mupir-coordinator-tls, with tls.crt, tls.key, and the
# CA of the users' certificates as ca.crt.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: mupir-coordinator
spec:
  # Longer than the half hour that the startup probe allows.
  progressDeadlineSeconds: 2400
  # Users share a round only if they reach the same process.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels:
      app.kubernetes.io/name: mupir-coordinator
  template:
    metadata:
      labels:
        app.kubernetes.io/name: mupir-coordinator
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9000"
    spec:
      automountServiceAccountToken: false
      # Service links would add MUPIR_* variables of their own.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: coordinator
          image: mupir
          args: [coordinate]
          envFrom:
            - configMapRef: {name: mupir-coordinator}
          env:
            - {name: MUPIR_LISTEN, value: "0.0.0.0:7000"}
            - {name: MUPIR_METRICS, value: "0.0.0.0:9000"}
            - {name: MUPIR_TLS_CERT, value: /tls/tls.crt}
            - {name: MUPIR_TLS_KEY, value: /tls/tls.key}
            - {name: MUPIR_CLIENT_CA, value: /tls/ca.crt}
            - {name: MUPIR_SPOOL_DIR, value: /spool}
            - {name: MUPIR_SPOOL_LIMIT, value: 16GiB}
            - {name: MUPIR_DRAIN, value: 25s}
            - {name: MUPIR_LOG_FORMAT, value: json}
          ports:
            - {name: grpc, containerPort: 7000}
            - {name: metrics, containerPort: 9000}
          startupProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 5
            failureThreshold: 360
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            timeoutSeconds: 5
          # Routing takes a moment to drop a pod, and new calls arrive meanwhile. The image has no
          # shell, so this uses the kubelet's own sleep, which needs Kubernetes 1.30.
          lifecycle:
            preStop:
              sleep: {seconds: 10}
          resources:
            requests: {cpu: 500m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: spool, mountPath: /spool}
      volumes:
        - name: tls
          secret: {secretName: mupir-coordinator-tls, defaultMode: 288}  # 0440
        - name: spool
          # Leave room for the limit above, and for a message for each request of a round.
          emptyDir: {sizeLimit: 32Gi}
