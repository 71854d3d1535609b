# python environments/benchmarks/tblite/tblite_env.py evaluate \
#     --config environments/benchmarks/tblite/default.yaml
env:
  dataset_name: NousResearch/openthoughts-tblite
  enabled_toolsets: [terminal, file]
  terminal_backend: modal
  terminal_timeout: 300
  max_agent_turns: 60
  max_token_length: 32000
  agent_temperature: 0.8
  max_concurrent_tasks: 8
  use_wandb: false
  data_dir_to_save_evals: evals/openthoughts-tblite

# Any OpenAI-compatible server will do. The key is OPENROUTER_API_KEY, or --openai.api_key.
openai:
  base_url: https://openrouter.ai/api/v1
  model_name: anthropic/claude-sonnet-4.6
  server_type: openai
  health_check: false
