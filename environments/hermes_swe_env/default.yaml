# python environments/hermes_swe_env/hermes_swe_env.py evaluate \
#     --config environments/hermes_swe_env/default.yaml
env:
  dataset_name: bigcode/humanevalpack
  dataset_split: test
  prompt_field: prompt
  enabled_toolsets: [terminal, file, web]
  terminal_backend: modal
  max_agent_turns: 30
  max_token_length: 4096
  group_size: 4
  total_steps: 500
  steps_per_eval: 50
  use_wandb: false
  data_dir_to_save_evals: evals/hermes-swe

# Any OpenAI-compatible server. To train through `serve`, choose server_type vllm or sglang.
openai:
  base_url: http://localhost:8001/v1
  model_name: default
  server_type: openai
  health_check: false
