# A training run on Kubernetes, with KubeRay. docs/guides/deploy.md says what to change.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: rollout
spec:
  # Each retry makes a new cluster and runs the same command, which resumes run.dir.
  entrypoint: >-
    python -m rollout train experiment=qwen3_4b_lora cluster=split run.dir=/runs/first
    engine.replicas=2 engine.max_replicas=6 sandbox.pools=1 sandbox.max_pools=8
    cluster.resource_timeout=1200
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 60
  rayClusterSpec:
    rayVersion: 2.61.0
    # KubeRay makes a Secret with a random token, and gives it to every pod.
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    autoscalerOptions:
      version: v2
      idleTimeoutSeconds: 300

    headGroupSpec:
      rayStartParams:
        num-cpus: "0"
      template:
        spec:
          terminationGracePeriodSeconds: 330
          containers:
            - name: ray
              image: &image registry.example.com/rollout-cluster:0.1.0
              env:
                # Seconds between the SIGTERM of `ray job stop` and its SIGKILL. Ray's default is 3.
                - {name: RAY_JOB_STOP_WAIT_TIME_S, value: "300"}
              envFrom: &keys
                - secretRef: {name: rollout-keys, optional: true}
              resources:
                limits: {cpu: "4", memory: 16Gi}
              volumeMounts:
                - {name: runs, mountPath: /runs}
              lifecycle:
                # Kubernetes signals only Ray. This lets the driver checkpoint first. Its job then
                # counts as failed and is retried, where one ended by `ray job stop` would not be.
                preStop:
                  exec:
                    command:
                      - sh
                      - -c
                      - pkill -f '^python -m rollout' && pidwait -f '^python -m rollout'; true
          volumes:
            - name: runs
              persistentVolumeClaim: {claimName: rollout-runs}

    workerGroupSpecs:
      - groupName: engine
        replicas: 2
        minReplicas: 2
        maxReplicas: 6
        rayStartParams:
          resources: '"{\"engine\": 1}"'
        template:
          spec:
            automountServiceAccountToken: false
            terminationGracePeriodSeconds: 330
            tolerations: &gpu_nodes
              - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
            containers:
              - name: ray
                image: *image
                envFrom: *keys
                resources:
                  limits: {cpu: "8", memory: 64Gi, nvidia.com/gpu: "1"}
                # The run hears of the eviction, and the pod ends once its work has left.
                lifecycle: &drain
                  preStop:
                    exec:
                      command:
                        - sh
                        - -c
                        - >-
                          ray drain-node --reason=DRAIN_NODE_REASON_PREEMPTION
                          --reason-message=evicted --deadline-remaining-seconds=300
                          && sleep 300

      # The number of ranks is fixed for a run, so this group does not grow.
      - groupName: trainer
        replicas: 1
        minReplicas: 1
        maxReplicas: 1
        rayStartParams:
          resources: '"{\"trainer\": 1}"'
        template:
          spec:
            automountServiceAccountToken: false
            terminationGracePeriodSeconds: 330
            tolerations: *gpu_nodes
            containers:
              - name: ray
                image: *image
                envFrom: *keys
                resources:
                  limits: {cpu: "16", memory: 128Gi, nvidia.com/gpu: "2"}
                lifecycle: *drain

      - groupName: sandbox
        replicas: 1
        minReplicas: 1
        maxReplicas: 8
        rayStartParams:
          resources: '"{\"sandbox\": 1}"'
        template:
          spec:
            automountServiceAccountToken: false
            terminationGracePeriodSeconds: 330
            # Kubernetes unmasks /proc only in a pod with a user namespace of its own.
            hostUsers: false
            containers:
              - name: ray
                image: *image
                envFrom: *keys
                resources:
                  limits: {cpu: "16", memory: 64Gi}
                # bubblewrap makes namespaces, mounts in them, and mounts a new /proc.
                securityContext:
                  seccompProfile: {type: Unconfined}
                  appArmorProfile: {type: Unconfined}
                  procMount: Unmasked
                lifecycle: *drain
