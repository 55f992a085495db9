# Scales the workers of deploy/kubernetes on cardlb's signal. It needs KEDA, and a target: see docs/autoscaling.md.
apiVersion: v1
kind: Service
metadata:
  name: cardlb-admin
spec:
  publishNotReadyAddresses: true # a proxy with no backend is not ready, and that is when it must be heard
  selector: {app.kubernetes.io/name: cardlb}
  ports:
    - {name: admin, port: 8081, targetPort: admin}
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  name: cardlb-admin
spec:
  secretTargetRef:
    - {parameter: token, name: cardlb-admin, key: token}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: cardlb-workers
spec:
  scaleTargetRef: {name: cardlb-workers}
  minReplicaCount: 1
  maxReplicaCount: 100
  pollingInterval: 5
  triggers:
    - type: metrics-api
      metricType: AverageValue # with a target of 1, the number of pods is the value itself
      metadata:
        url: http://cardlb-admin.default.svc:8081/v1/scaling # KEDA asks from its own namespace
        valueLocation: backends_needed
        targetValue: "1"
        authMode: bearer
      authenticationRef: {name: cardlb-admin}
