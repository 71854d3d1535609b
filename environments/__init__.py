"""What users write against: the base environment, agent loop, tools and ToolContext."""

import rollout_packages

# Only those that it needs: an environment that runs as a script may import its own `conf.py`.
rollout_packages.pin(["environments", "parsers", "sandboxes"])
