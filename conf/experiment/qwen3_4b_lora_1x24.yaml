# @package _global_
# Qwen3-4B with LoRA on one GPU of 24 GB, on which the engine and the trainer take turns.
defaults:
  - override /engine: vllm
  - override /env: hermes_swe
  - override /model: pretrained

model:
  name: Qwen/Qwen3-4B
env:
  tool_call_parser: auto
  disabled_toolsets: [web]
  max_token_length: 2048
rollout:
  groups_per_step: 8
  max_episodes: 64
train:
  steps: 200
  lr: 1e-6
  lora_rank: 32
algorithm:
  importance_cap: 2.0
engine:
  context_length: 8192
  max_batch: 64
cluster:
  colocate: true
