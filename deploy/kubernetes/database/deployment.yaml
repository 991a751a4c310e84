# One operator's database. It needs the TLS secret mupir-database-tls, and the claim mupir-library,
# which many pods can read and which holds the packed library.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: mupir-database
spec:
  # Longer than the half hour that the startup probe allows.
  progressDeadlineSeconds: 2400
  selector:
    matchLabels:
      app.kubernetes.io/name: mupir-database
  template:
    metadata:
      labels:
        app.kubernetes.io/name: mupir-database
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
        - name: database
          image: mupir
          args: [serve, "/library/$(LIBRARY)", "--earlier=/library/$(EARLIER)"]
          envFrom:
            - configMapRef: {name: mupir-database}
          env:
            - {name: MUPIR_LISTEN, value: "0.0.0.0:7000"}
            - {name: MUPIR_METRICS, value: "0.0.0.0:9000"}
            - {name: MUPIR_TLS_CERT, value: /tls/tls.crt}
            - {name: MUPIR_TLS_KEY, value: /tls/tls.key}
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
            # Each query reads the library, so ask for its size in memory too.
            requests: {cpu: "1", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: library, mountPath: /library, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: mupir-database-tls, defaultMode: 288}  # 0440
        - name: library
          persistentVolumeClaim: {claimName: mupir-library, readOnly: true}
