# python environments/dataset_env/dataset_env.py evaluate \
#     --config environments/dataset_env/default.yaml
env:
  dataset_name: environments/dataset_env/example.jsonl
  enabled_toolsets: [terminal, file]
  terminal_backend: local
  max_agent_turns: 30
  check_timeout: 60
  total_steps: 3
  use_wandb: false
  data_dir_to_save_evals: evals/dataset

# Any OpenAI-compatible server. To train through `serve`, choose server_type vllm or sglang.
openai:
  base_url: http://localhost:8001/v1
  model_name: default
  server_type: openai
  health_check: false
