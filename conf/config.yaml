# Later entries win. The defaults themselves are in the typed configs, beside their components.
defaults:
  - typed_defaults
  - engine: auto # vllm where that is installed, and else transformers.
  - sandbox: local
  - algorithm: grpo
  - cluster: local
  - tracking: none
  - env: file_chores
  - model: tiny
  - experiment: quickstart
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none
  - _self_

# A run writes to its run folder alone.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    subdir: .
  help:
    app_name: rollout
