# One gateway on the network of its node. docs/install.md says how to make the image and the secret.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: longhaul
spec:
  # Two gateways with one key would take the tunnels from each other.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app: longhaul
  template:
    metadata:
      labels:
        app: longhaul
    spec:
      # XDP needs the real NIC, and peers need an address that stays.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      nodeSelector:
        longhaul/gateway: "true"
      # Longer than `drain_timeout`.
      terminationGracePeriodSeconds: 45
      containers:
        - name: longhaul
          image: localhost/longhaul:0.1.0
          securityContext:
            # Kubernetes gives added capabilities only to root. For UDP sockets alone, remove this and `add`.
            runAsUser: 0
            capabilities:
              drop: [ALL]
              add: [BPF, NET_ADMIN, NET_RAW, IPC_LOCK]
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile:
              type: RuntimeDefault
          # The configuration must have metrics_listen = "127.0.0.1:9464".
          livenessProbe:
            httpGet: {host: 127.0.0.1, port: 9464, path: /health}
            timeoutSeconds: 6
          readinessProbe:
            httpGet: {host: 127.0.0.1, port: 9464, path: /ready}
            timeoutSeconds: 6
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          volumeMounts:
            - {name: configuration, mountPath: /etc/longhaul, readOnly: true}
            - {name: run, mountPath: /run/longhaul}
      volumes:
        - name: configuration
          secret: {secretName: longhaul, defaultMode: 0400}
        - name: run
          emptyDir: {}
