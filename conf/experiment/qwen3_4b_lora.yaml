# @package _global_
# Qwen3-4B with LoRA on one node of 8 GPUs with 80 GB each: 2 train and 6 sample.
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
  stragglers: carry
  groups_per_step: 32
  max_episodes: 512
train:
  steps: 200
  lr: 1e-6
  lora_rank: 32
  ranks: 2
  gpus: 1
  max_staleness: 1
  micro_batch_tokens: 32768
algorithm:
  importance_cap: 2.0
engine:
  replicas: 6
  gpus: 1
  context_length: 16384
cluster:
  episode_workers: 4
  reward_actors: 2
  parser_workers: 2
