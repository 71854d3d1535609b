"""Ways to start a cluster: on one machine, on Kubernetes, or with Ray's launcher."""
