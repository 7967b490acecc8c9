# Three members. They need the image of the Containerfile, and the secret that docs/deploying.md makes.
apiVersion: v1
kind: Service
metadata:
  name: trove-ledger
spec:
  clusterIP: None
  # A member is ready only once it has a leader, so they must find each other before that.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: trove-ledger}
  ports:
    - {name: grpc, port: 7734}
    - {name: https, port: 7735}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: trove-ledger
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: trove-ledger}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: trove-ledger
spec:
  serviceName: trove-ledger
  replicas: 3
  # The cluster forms only when all are up. An update still goes one member at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: {app.kubernetes.io/name: trove-ledger}
  template:
    metadata:
      labels: {app.kubernetes.io/name: trove-ledger}
    spec:
      automountServiceAccountToken: false
      # Otherwise a service named trove-ledger-* would set variables that read as options.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: trove-ledger}
      containers:
        - name: trove-ledger
          image: trove-ledger:0.2.0
          args:
            - serve
            - --node-id-from-hostname
            - --peers=1=trove-ledger-0.trove-ledger:7734
            - --peers=2=trove-ledger-1.trove-ledger:7734
            - --peers=3=trove-ledger-2.trove-ledger:7734
            - --tls-cert=/etc/trove-ledger/tls.crt
            - --tls-key=/etc/trove-ledger/tls.key
            - --tls-client-ca=/etc/trove-ledger/ca.crt
            - --access-file=/etc/trove-ledger/access.toml
            - --log-format=json
          ports:
            - {name: grpc, containerPort: 7734}
            - {name: https, containerPort: 7735}
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: https, scheme: HTTPS}
            periodSeconds: 2
            timeoutSeconds: 6
          resources:
            requests: {cpu: 500m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/trove-ledger}
            - {name: secret, mountPath: /etc/trove-ledger, readOnly: true}
      volumes:
        - name: secret
          secret: {secretName: trove-ledger, defaultMode: 288} # 0440
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
