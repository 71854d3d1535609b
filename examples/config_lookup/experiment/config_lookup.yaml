# @package _global_
# SmolLM2 cannot call tools, so it is given a template and a short warm start. Paths are from the
# repository's root.
defaults:
  - override /env: custom
  - override /model: pretrained

model:
  name: HuggingFaceTB/SmolLM2-135M-Instruct
  chat_template: chatml-tools
  template_kwargs:
    tool_names_only: true
  warm_start:
    teacher: examples/config_lookup/lookup_env.py:demonstrations
    steps: 16
    batch_size: 4
    lr: 3e-4
env:
  source: examples/config_lookup/lookup_env.py
  enabled_toolsets: [terminal]
  max_agent_turns: 2
  max_token_length: 48
  terminal_timeout: 2
rollout:
  groups_per_step: 4
train:
  steps: 6
  lr: 2e-5
  warmup_steps: 0
