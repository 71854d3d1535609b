# @package _global_
# A tiny model learns file chores on a laptop. Its learning rate is in model/tiny.yaml.
train:
  steps: 40
