# python environments/benchmarks/yc_bench/yc_bench_env.py evaluate \
#     --config environments/benchmarks/yc_bench/default.yaml
env:
  presets: [fast_test, medium, hard]
  seeds: [1, 2, 3]
  max_agent_turns: 200
  max_token_length: 32000
  agent_temperature: 0.0
  run_timeout: 3600
  survival_weight: 0.5
  funds_weight: 0.5
  use_wandb: false
  data_dir_to_save_evals: evals/yc-bench

# Any OpenAI-compatible server will do. The key is OPENROUTER_API_KEY, or --openai.api_key.
openai:
  base_url: https://openrouter.ai/api/v1
  model_name: anthropic/claude-sonnet-4.6
  server_type: openai
  health_check: false
