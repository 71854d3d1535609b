# @package _global_
# Qwen3-4B in full on one GPU of 80 GB, in turns with the engine. AdamW's state is in host memory.
defaults:
  - override /engine: vllm
  - override /env: hermes_swe
  - override /model: pretrained

model:
  name: Qwen/Qwen3-4B
env:
  tool_call_parser: auto
  disabled_toolsets: [web]
  max_token_length: 4096
rollout:
  groups_per_step: 16
  max_episodes: 128
train:
  steps: 200
  lr: 1e-6
  offload_optimizer: true
  micro_batch_tokens: 16384
  checkpoint_every: 25
algorithm:
  importance_cap: 2.0
engine:
  context_length: 16384
cluster:
  colocate: true
