# @package _global_
# What `rollout sft` starts from, unless it is given another experiment.
defaults:
  - override /engine: transformers # None is started, so none has to be installed.
train:
  steps: 0 # As many as sft.epochs take.
  lr: 2e-5
  schedule: linear
  checkpoint_every: 50
