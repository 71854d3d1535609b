"""The file chores, done by an agent that knows only the OpenAI API."""

import json
from collections.abc import Callable
from typing import Any

from openai import OpenAI

from environments.endpoint import Endpoint
from environments.file_chores.chores import Chore
from environments.file_chores.file_chores_env import FileChoresEnv
from environments.tool_context import ToolContext


def agent(
    client: OpenAI, model: str, request: str, tools: Any, run_tool: Callable[[str, str], str]
) -> None:
    """Nothing in here knows that it is being trained."""
    messages: list[Any] = [{"role": "user", "content": request}]
    while True:
        reply: Any = client.chat.completions.create(model=model, messages=messages, tools=tools)
        messages.append(message := reply.choices[0].message)
        if not message.tool_calls:
            return
        for call in message.tool_calls:
            result = run_tool(call.function.name, call.function.arguments)
            messages.append({"role": "tool", "tool_call_id": call.id, "content": result})


class OwnAgentEnv(FileChoresEnv):
    name = "file-chores-own-agent"

    async def setup(self) -> None:
        self.tools, self.tool_names = self._resolve_tools_for_group()

    def run_agent(self, item: Chore, endpoint: Endpoint, ctx: ToolContext) -> None:
        def run_tool(name: str, text: str) -> str:
            # An agent that raises loses its episode, so the policy's mistakes must be results.
            if name not in self.tool_names:
                return json.dumps({"error": f"There is no tool {name!r}"})
            try:
                arguments = {**json.loads(text)}
            except (ValueError, TypeError, RecursionError):
                return json.dumps({"error": "The arguments must be a JSON object"})
            # ToolContext allows long commands by default, which a policy must not get.
            limit = {"timeout": self.config.terminal_timeout} if name == "terminal" else {}
            return ctx.call_tool(name, arguments | limit)

        with OpenAI(base_url=endpoint.base_url, api_key=endpoint.api_key) as client:
            agent(client, endpoint.model, self.format_prompt(item), self.tools, run_tool)
