# The replicas' shared queue. They serve on without it and fill it again, so it needs no disk or budget.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cardlb-redis
spec:
  replicas: 1
  strategy: {type: Recreate} # two at once would be two queues
  selector:
    matchLabels: {app.kubernetes.io/name: cardlb-redis}
  template:
    metadata:
      labels: {app.kubernetes.io/name: cardlb-redis}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: redis:7-alpine
          args: [redis-server, --save, "", --appendonly, "no"]
          ports:
            - {name: redis, containerPort: 6379}
          livenessProbe:
            tcpSocket: {port: redis}
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 2
          resources:
            requests: {cpu: 250m, memory: 64Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata:
  name: cardlb-redis
spec:
  selector: {app.kubernetes.io/name: cardlb-redis}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
---
# Redis has no password here, so only the proxies may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cardlb-redis
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: cardlb-redis}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: cardlb}
      ports:
        - {port: 6379}
