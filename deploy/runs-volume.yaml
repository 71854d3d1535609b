# Holds the run folders. It is apart from rayjob.yaml, so that deleting the job keeps them.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: rollout-runs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 500Gi
