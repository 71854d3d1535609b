# @package _global_
# rollout train experiment=reasoning_gym --config-dir examples/adapters
defaults:
  - cpu
  - override /model: pretrained
  - override /env: custom
  - _self_
run:
  requirements: reasoning-gym
model:
  name: HuggingFaceTB/SmolLM2-135M-Instruct
env:
  source: reasoning_gym:chain_sum
  task_count: 200
  max_token_length: 48
  args: {min_terms: 2, max_terms: 2, min_digits: 1, max_digits: 2}
