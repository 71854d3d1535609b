# @package _global_
# Qwen3-8B in full on 4 nodes of 8 GPUs with 80 GB each: one offers the Ray resource `trainer`, and
# three offer `engine`. Sandboxes run on further nodes that have Docker and offer `sandbox`.
defaults:
  - override /engine: vllm
  - override /env: hermes_swe
  - override /model: pretrained
  - override /cluster: split
  - override /sandbox: docker

model:
  name: Qwen/Qwen3-8B
env:
  tool_call_parser: auto
  disabled_toolsets: [web]
  max_token_length: 8192
rollout:
  stragglers: carry
  groups_per_step: 64
  max_episodes: 1024
  keep_groups: 8
train:
  steps: 500
  lr: 1e-6
  ranks: 8
  gpus: 1
  minibatches: 2
  max_staleness: 2
  micro_batch_tokens: 32768
  checkpoint_every: 25
algorithm:
  importance_cap: 2.0
engine:
  replicas: 12
  tensor_parallel: 2
  context_length: 32768
sandbox:
  pools: 4
cluster:
  episode_workers: 8
  reward_actors: 4
  parser_workers: 4
