# @package _global_
# Qwen3-8B in full on one node of 8 GPUs with 80 GB each. All of them sample, and then all train.
defaults:
  - override /engine: vllm
  - override /env: hermes_swe
  - override /model: pretrained

model:
  name: Qwen/Qwen3-8B
env:
  tool_call_parser: auto
  disabled_toolsets: [web]
  max_token_length: 8192
rollout:
  groups_per_step: 32
  max_episodes: 512
  keep_groups: 8
train:
  steps: 500
  lr: 1e-6
  ranks: 8
  micro_batch_tokens: 32768
  checkpoint_every: 25
algorithm:
  importance_cap: 2.0
engine:
  replicas: 8
  context_length: 32768
cluster:
  colocate: true
  episode_workers: 4
  reward_actors: 2
  parser_workers: 2
