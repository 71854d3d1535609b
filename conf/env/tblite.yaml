# Each task has an image, which local sandboxes cannot run.
defaults:
  - override /sandbox@_global_.sandbox: docker

source: environments.benchmarks.tblite.tblite_env
