# @package _global_
# Codex CLI runs in each episode's sandbox, where `codex` must be installed. Add model= and env=.
env:
  # The sandbox takes the place of Codex's own. Its hosted tools, updates and telemetry are off.
  harness: >-
    CODEX_HOME=$(mktemp -d -p ~) codex exec --skip-git-repo-check --ephemeral --model "$MODEL"
    -c "model_providers.episode={name='episode',base_url='$OPENAI_BASE_URL',env_key='OPENAI_API_KEY'}"
    -c model_provider=episode -c approval_policy=never -c sandbox_mode=danger-full-access
    -c web_search=disabled -c check_for_update_on_startup=false -c analytics.enabled=false
    -c feedback.enabled=false -c otel.metrics_exporter=none
    -c 'features={plugins=false,apps=false,daemon_auto_start=false,daemon_updates=false,view_image=false,goals=false,multi_agent=false}'
    -- "$PROMPT"
