# The fronts, which clients see as one database. They need the TLS secret mupir-front-tls for clients, and
# mupir-front-client-tls for the shards, whose ca.crt has signed the shards' certificate.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: mupir-front
spec:
  # Longer than the half hour that the startup probe allows.
  progressDeadlineSeconds: 2400
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: mupir-front
  template:
    metadata:
      labels:
        app.kubernetes.io/name: mupir-front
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
        - name: front
          image: mupir
          args: [serve]
          envFrom:
            - configMapRef: {name: mupir-front}
          env:
            - {name: MUPIR_LISTEN, value: "0.0.0.0:7000"}
            - {name: MUPIR_METRICS, value: "0.0.0.0:9000"}
            - {name: MUPIR_TLS_CERT, value: /tls/tls.crt}
            - {name: MUPIR_TLS_KEY, value: /tls/tls.key}
            - {name: MUPIR_CA, value: /client-tls/ca.crt}
            - {name: MUPIR_CLIENT_CERT, value: /client-tls/tls.crt}
            - {name: MUPIR_CLIENT_KEY, value: /client-tls/tls.key}
            # A call waits this long for a shard that restarts.
            - {name: MUPIR_TIMEOUT, value: 2min}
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
            # A front stays in its service for as long as a call may wait.
            failureThreshold: 24
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            timeoutSeconds: 5
          # Routing takes a moment to drop a pod, and new calls arrive meanwhile. The image has no
          # shell, so this uses the kubelet's own sleep, which needs Kubernetes 1.30.
          lifecycle:
            preStop:
              sleep: {seconds: 10}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: client-tls, mountPath: /client-tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: mupir-front-tls, defaultMode: 288}  # 0440
        - name: client-tls
          secret: {secretName: mupir-front-client-tls, defaultMode: 288}
