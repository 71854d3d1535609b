# @package _global_
# A pretrained model of about 135 million parameters learns short replies on a laptop's CPU.
env:
  max_token_length: 16
rollout:
  groups_per_step: 6
  eval_every: 4
train:
  steps: 8
  lr: 2e-5
  warmup_steps: 0
