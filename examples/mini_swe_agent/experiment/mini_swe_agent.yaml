# @package _global_
# mini-swe-agent runs in each episode's container, which has no network. Add model= and env=.
defaults:
  - override /sandbox: docker

sandbox:
  image: mini-swe-agent # docker build -t mini-swe-agent examples/mini_swe_agent
env:
  # The variables skip its first-run questions, its prices, and LiteLLM's download of those.
  harness: >-
    MSWEA_CONFIGURED=1 MSWEA_COST_TRACKING=ignore_errors LITELLM_LOCAL_MODEL_COST_MAP=True
    mini --model "openai/$MODEL" --task "$PROMPT" --yolo --exit-immediately
