# The load balancer. Make the Secret cardlb-admin first: see docs/deploy.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cardlb
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: cardlb}
  template:
    metadata:
      labels: {app.kubernetes.io/name: cardlb}
    spec:
      terminationGracePeriodSeconds: 320 # preStop, the drain, and 10 s to spare
      automountServiceAccountToken: false
      enableServiceLinks: false # the Service named cardlb would set CARDLB_PORT to a URL
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: cardlb}
      initContainers:
        # numba ignores a cache that it cannot write to, so the image's is copied to a volume.
        - name: warm-cache
          image: cardlb
          imagePullPolicy: IfNotPresent
          command: [cp, -R, /var/cache/cardlb/., /cache]
          volumeMounts:
            - {name: cache, mountPath: /cache}
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      containers:
        - name: cardlb
          image: cardlb
          imagePullPolicy: IfNotPresent
          args: [serve, --host=0.0.0.0, --admin-host=0.0.0.0, "--backend=http://cardlb-workers:9000"]
          env:
            - {name: CARDLB_REDIS, value: "redis://cardlb-redis:6379/0"}
            - {name: CARDLB_POLICY, value: balanced}
            - {name: CARDLB_DISCOVERY_KEEP, value: "0"} # a pod that has left the answer is about to end
            - {name: CARDLB_TIMEOUTS__DRAIN, value: "300"}
            - {name: CARDLB_TEMP_DIR, value: /var/spool/cardlb}
            - name: CARDLB_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: cardlb-admin, key: token}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 8081}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            # SIGTERM closes the listener, so it waits until the Service has stopped sending here.
            preStop:
              sleep: {seconds: 10}
          # No CPU limit: throttling would stall every request at once.
          resources:
            requests: {cpu: "1", memory: 512Mi, ephemeral-storage: 9Gi}
            limits: {memory: 2Gi}
          volumeMounts:
            - {name: cache, mountPath: /var/cache/cardlb}
            - {name: spool, mountPath: /var/spool/cardlb}
            - {name: tmp, mountPath: /tmp}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - {name: cache, emptyDir: {}}
        - {name: spool, emptyDir: {sizeLimit: 9Gi}} # above limits.disk_bytes, past which requests get a 503
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: cardlb
spec:
  selector: {app.kubernetes.io/name: cardlb}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cardlb
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: cardlb}
