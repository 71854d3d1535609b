"""Trains an agent of the OpenAI Agents SDK, which needs `pip install openai-agents`.

rollout train experiment=config_lookup --config-dir examples/config_lookup \
    env.source=examples/agents_sdk.py
"""

from agents import Agent, OpenAIResponsesModel, Runner, function_tool, set_tracing_disabled
from config_lookup.lookup_env import Lookup, LookupEnv
from openai import AsyncOpenAI

from environments.agent_loop import AgentResult
from environments.endpoint import Endpoint
from environments.tool_context import ToolContext

set_tracing_disabled(True)  # By default, it sends every conversation to OpenAI.


class AgentsSdkEnv(LookupEnv):
    async def run_agent(self, item: Lookup, endpoint: Endpoint, ctx: ToolContext) -> str:
        @function_tool
        def terminal(command: str) -> str:
            """Runs a shell command."""
            limit = self.config.terminal_timeout
            return ctx.call_tool("terminal", {"command": command, "timeout": limit})

        async with AsyncOpenAI(base_url=endpoint.base_url, api_key=endpoint.api_key) as client:
            model = OpenAIResponsesModel(endpoint.model, client)
            run = await Runner.run(Agent("lookup", model=model, tools=[terminal]), item.question)
        return run.final_output

    async def compute_reward(self, item: Lookup, result: AgentResult, ctx: ToolContext) -> float:
        return float(str(result.agent_output).strip() == str(item.settings[item.key]))
