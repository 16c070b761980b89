# Before applying this, follow docs/deployment.md: make two secrets, and set `image` and the Ingress's host.
# The replicas that match pairs share nothing, and take no jobs.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sccm
spec:
  selector:
    matchLabels: {app: sccm}
  template:
    metadata:
      labels: {app: sccm}
    spec:
      nodeSelector: {kubernetes.io/arch: amd64}
      # Otherwise the Service below would set SCCM_PORT to a URL.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 100
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: sccm
          image: sccm-server
          imagePullPolicy: IfNotPresent
          ports:
            - {name: http, containerPort: 8000}
          env:
            - name: SCCM_API_KEY
              valueFrom:
                secretKeyRef: {name: sccm, key: api-key}
            - {name: SCCM_DRAIN_SECONDS, value: "90"}
          resources:
            requests: {cpu: "2", memory: 1536Mi}
            limits: {cpu: "2", memory: 5Gi}
          startupProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            failureThreshold: 150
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
      volumes:
        - name: uploads
          emptyDir: {}
        - name: cache
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: sccm
spec:
  selector: {app: sccm}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: sccm
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: sccm}
  minReplicas: 2
  maxReplicas: 50
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 60}
---
# Jobs live in one volume, so one pod takes them all. The Ingress sends /reconstructions to it.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: sccm-jobs
spec:
  serviceName: sccm-jobs
  replicas: 1
  selector:
    matchLabels: {app: sccm-jobs}
  template:
    metadata:
      labels: {app: sccm-jobs}
    spec:
      nodeSelector: {kubernetes.io/arch: amd64}
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 100
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: sccm
          image: sccm-server
          imagePullPolicy: IfNotPresent
          ports:
            - {name: http, containerPort: 8000}
          env:
            - name: SCCM_API_KEY
              valueFrom:
                secretKeyRef: {name: sccm, key: api-key}
            - {name: SCCM_DRAIN_SECONDS, value: "90"}
          resources:
            requests: {cpu: "4", memory: 4Gi}
            limits: {cpu: "4", memory: 8Gi}
          startupProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 3
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: uploads, mountPath: /tmp}
            - {name: cache, mountPath: /cache}
            - {name: data, mountPath: /data}
      volumes:
        - name: uploads
          emptyDir: {}
        - name: cache
          emptyDir: {}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 60Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: sccm-jobs
spec:
  selector: {app: sccm-jobs}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: sccm
  annotations:
    # NGINX would refuse a body over 1 MB. This is over SCCM_JOB_MEGABYTES, so that the server gives the reason.
    nginx.ingress.kubernetes.io/proxy-body-size: 5g
    # Streamed, so that an upload without the key is refused before it is stored anywhere.
    nginx.ingress.kubernetes.io/proxy-request-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-read-timeout: "300"
    nginx.ingress.kubernetes.io/proxy-send-timeout: "300"
    # A job's address holds its id, and that of its files their token.
    nginx.ingress.kubernetes.io/enable-access-log: "false"
spec:
  ingressClassName: nginx
  tls:
    - {hosts: [sccm.example.com], secretName: sccm-tls}
  rules:
    - host: sccm.example.com
      http:
        paths:
          - {path: /reconstructions, pathType: Prefix, backend: {service: {name: sccm-jobs, port: {name: http}}}}
          - {path: /, pathType: Prefix, backend: {service: {name: sccm, port: {name: http}}}}
