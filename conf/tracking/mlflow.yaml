mlflow_experiment: rollout-cluster
