# @package _global_
# A tiny model learns file chores on a laptop. Its learning rate and batch are in model/tiny.yaml.
train:
  steps: 50
