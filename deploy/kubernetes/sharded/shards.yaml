# The shards. They need the secret mupir-shard-tls, whose certificate has each name in MUPIR_FRONT_OF and
# whose ca.crt has signed the fronts' client certificate. They also need the claim mupir-library. Where no
# one volume can hold the library, replace that with a volumeClaimTemplate, and give each shard its own file.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mupir-shard
spec:
  serviceName: mupir-shard
  # Shards count from 1.
  ordinals: {start: 1}
  # They start together, and are still updated one at a time.
  podManagementPolicy: Parallel
  # The fronts get time to find a restarted shard before the next one goes.
  minReadySeconds: 10
  selector:
    matchLabels:
      app.kubernetes.io/name: mupir-shard
  template:
    metadata:
      labels:
        app.kubernetes.io/name: mupir-shard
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
        - name: shard
          image: mupir
          args:
            - serve
            - /library/$(LIBRARY)/shard-$(SHARD)-of-$(SHARDS).pack
            - --earlier=/library/$(EARLIER)/shard-$(SHARD)-of-$(SHARDS).pack
          envFrom:
            - configMapRef: {name: mupir-shard}
          env:
            - name: SHARD
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}
            - {name: MUPIR_LISTEN, value: "0.0.0.0:7000"}
            - {name: MUPIR_METRICS, value: "0.0.0.0:9000"}
            - {name: MUPIR_TLS_CERT, value: /tls/tls.crt}
            - {name: MUPIR_TLS_KEY, value: /tls/tls.key}
            - {name: MUPIR_CLIENT_CA, value: /tls/ca.crt}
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
          resources:
            # A shard is fastest with its whole part of the library in memory.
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
          secret: {secretName: mupir-shard-tls, defaultMode: 288}  # 0440
        - name: library
          persistentVolumeClaim: {claimName: mupir-library, readOnly: true}
