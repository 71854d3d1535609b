# Each task has an image, which local sandboxes cannot run.
defaults:
  - override /sandbox@_global_.sandbox: docker

source: environments.benchmarks.terminalbench_2.terminalbench2_env
# Three tasks cannot run on Modal, so the environment must know.
sandbox_settings:
  backend: ${sandbox.backend}
