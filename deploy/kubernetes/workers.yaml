# Four test workers. Put your own container here, and keep the labels, the port's name and preStop.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cardlb-workers
spec:
  replicas: 4
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  minReadySeconds: 35 # until the proxies have found the new pod
  selector:
    matchLabels: {app.kubernetes.io/name: cardlb-worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: cardlb-worker}
    spec:
      terminationGracePeriodSeconds: 75
      automountServiceAccountToken: false
      enableServiceLinks: false # the Service named cardlb would set CARDLB_PORT to a URL
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: cardlb
          imagePullPolicy: IfNotPresent
          args: [worker, --host=0.0.0.0, --port=9000]
          ports:
            - {name: http, containerPort: 9000}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          # These two suit only a worker that answers while it runs a job.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            # Jobs come for up to 35 s more (DNS caches, then discovery_interval). The rest is for the last one.
            preStop:
              sleep: {seconds: 60}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
# Headless: the name resolves to every ready pod, and the proxy makes a backend of each.
apiVersion: v1
kind: Service
metadata:
  name: cardlb-workers
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: cardlb-worker}
  ports:
    - {name: http, port: 9000, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cardlb-workers
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: cardlb-worker}
