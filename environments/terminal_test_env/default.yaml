# python environments/terminal_test_env/terminal_test_env.py process \
#     --config environments/terminal_test_env/default.yaml
env:
  enabled_toolsets: [terminal, file]
  terminal_backend: local
  max_agent_turns: 10
  group_size: 3
  total_steps: 3
  steps_per_eval: 3
  ensure_scores_are_not_same: false
  use_wandb: false
  data_dir_to_save_evals: evals/terminal-test

# Any OpenAI-compatible server will do. The key is OPENROUTER_API_KEY, or --openai.api_key.
openai:
  base_url: https://openrouter.ai/api/v1
  model_name: anthropic/claude-sonnet-4.6
  server_type: openai
  health_check: false
