"""Trains an agent on Anthropic's client, which needs `pip install anthropic`.

rollout train experiment=config_lookup --config-dir examples/config_lookup \
    env.source=examples/anthropic_client.py
"""

from anthropic import Anthropic, beta_tool
from config_lookup.lookup_env import Lookup, LookupEnv

from environments.endpoint import Endpoint
from environments.tool_context import ToolContext


class AnthropicEnv(LookupEnv):
    def run_agent(self, item: Lookup, endpoint: Endpoint, ctx: ToolContext) -> None:
        @beta_tool
        def terminal(command: str) -> str:
            """Runs a shell command."""
            limit = self.config.terminal_timeout
            return ctx.call_tool("terminal", {"command": command, "timeout": limit})

        with Anthropic(base_url=endpoint.root_url, api_key=endpoint.api_key) as client:
            client.beta.messages.tool_runner(
                model=endpoint.model,
                max_tokens=self.config.max_token_length,
                tools=[terminal],
                messages=[{"role": "user", "content": item.question}],
            ).until_done()
