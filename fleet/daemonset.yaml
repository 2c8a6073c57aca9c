# Prism on every SONiC switch of a Kubernetes cluster that has the label
# prism-enabled=true. Use this or sonic-package-manager on a switch, not both.
# Replace the image with your own copy; docs/fleet.md has the steps.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: prism
  namespace: kube-system
  labels:
    app.kubernetes.io/name: prism
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: prism
  # One switch at a time, each healthy for 30 s before the next. The old pod ends
  # first, because a second agent only stands by and would never become ready.
  minReadySeconds: 30
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 1
      maxSurge: 0
  template:
    metadata:
      labels:
        app.kubernetes.io/name: prism
    spec:
      nodeSelector:
        prism-enabled: "true"
      hostNetwork: true
      automountServiceAccountToken: false
      priorityClassName: system-node-critical
      tolerations:
        - operator: Exists
      containers:
        - name: prism
          image: registry.example.com/prism:0.1.0
          args: [agent]
          securityContext:
            privileged: true
          # There is no liveness probe: an agent that waits for Redis or its
          # target gains nothing from a restart.
          readinessProbe:
            exec:
              command: [prism, show, status, --check]
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests:
              cpu: 100m
              memory: 128Mi
          volumeMounts:
            - {name: redis, mountPath: /var/run/redis}
            - {name: state, mountPath: /run/prism}
            - {name: tls, mountPath: /etc/sonic/prism, readOnly: true}
      volumes:
        - {name: redis, hostPath: {path: /var/run/redis, type: Directory}}
        - {name: state, hostPath: {path: /run/prism, type: DirectoryOrCreate}}
        - {name: tls, hostPath: {path: /etc/sonic/prism, type: DirectoryOrCreate}}
