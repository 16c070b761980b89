# Apply this after kubernetes.yaml. It moves the replicas that match pairs to NVIDIA GPUs, and serves your own
# export from the volume claim sccm-models.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sccm
spec:
  progressDeadlineSeconds: 2400
  selector:
    matchLabels: {app: sccm}
  template:
    metadata:
      labels: {app: sccm}
    spec:
      nodeSelector: {kubernetes.io/arch: amd64}
      tolerations:
        - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
      # Otherwise the Service would set SCCM_PORT to a URL.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 100
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: sccm
          image: sccm-server-gpu
          imagePullPolicy: IfNotPresent
          ports:
            - {name: http, containerPort: 8000}
          env:
            - name: SCCM_API_KEY
              valueFrom:
                secretKeyRef: {name: sccm, key: api-key}
            - {name: SCCM_DRAIN_SECONDS, value: "90"}
            - {name: SCCM_MODEL, value: /models/sccm.onnx}
          resources:
            requests: {cpu: "8", memory: 8Gi}
            limits: {cpu: "8", memory: 16Gi, nvidia.com/gpu: 1}
          # Half an hour, since a new pod builds its engines.
          startupProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            failureThreshold: 360
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 3
          lifecycle:
            # Lets the Service stop routing here before the listener closes.
            preStop:
              exec: {command: [sleep, "5"]}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: uploads, mountPath: /tmp}
            - {name: cache, mountPath: /cache}
            # To serve the shipped model, remove this line and the volume.
            - {name: models, mountPath: /models, readOnly: true}
      volumes:
        - name: uploads
          emptyDir: {}
        - name: cache
          emptyDir: {}
        - name: models
          persistentVolumeClaim: {claimName: sccm-models, readOnly: true}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: sccm
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: sccm}
  minReplicas: 1
  maxReplicas: 4
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 60}
