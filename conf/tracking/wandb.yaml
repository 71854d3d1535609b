project: rollout-cluster
