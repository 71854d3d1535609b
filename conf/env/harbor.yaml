# `env=harbor:FOLDER` is short for this. Each task has an image, which local sandboxes cannot run.
defaults:
  - override /sandbox@_global_.sandbox: docker

source: environments.harbor.harbor_env
