"""verifiers' `null` harness, run in this process.

The original starts a Python for each reply to a user, and downloads packages for it.
"""

from argparse import Namespace
from contextlib import AsyncExitStack
from functools import cache
from typing import Any

import httpx
from openai import AsyncOpenAI, DefaultAsyncHttpxClient
from verifiers.v1.dialects.chat import message_to_wire
from verifiers.v1.harnesses.null.harness import NullHarness
from verifiers.v1.harnesses.null.harness import NullHarnessConfig as NullHarnessConfig
from verifiers.v1.harnesses.utils.launch import CHAT_PROGRAM_SOURCE
from verifiers.v1.runtimes import ProgramResult

__all__ = ["ChatHarness"]

# Both clients reach only loopback, by HTTP. Loading certificates would take longer than a turn.
_PLAIN: dict[str, Any] = {"verify": False, "trust_env": False, "timeout": None}


class ChatHarness(NullHarness):
    async def setup(self, runtime: Any) -> None:
        """There is nothing to install."""

    async def launch(
        self,
        ctx: Any,
        trace: Any,
        runtime: Any,
        endpoint: str,
        secret: str,
        mcp_urls: dict[str, str],
        data: Any,
        tool_interception_url: str | None = None,
    ) -> Any:
        system, prompt = self.resolve_prompt(data)
        messages = [{"role": "system", "content": system}] if system else []
        if isinstance(prompt, str):
            messages.append({"role": "user", "content": prompt})
        else:
            messages += map(message_to_wire, prompt or ())
        timeout = self.config.tool_timeout
        servers = {name: {"url": url, "timeout": timeout} for name, url in mcp_urls.items()}
        options = Namespace(api_key=secret, tool_interception_url=tool_interception_url)
        options.bash = options.edit = options.search = False
        try:
            await _chat(endpoint, ctx.model, messages, servers, options)
        except (Exception, SystemExit) as error:
            # As from a program: verifiers knows whether it was itself that stopped the episode.
            return ProgramResult(exit_code=1, stdout="", stderr=repr(error.__cause__ or error))
        return ProgramResult(exit_code=0, stdout="", stderr="")


async def _chat(
    url: str, model: str, messages: list[Any], servers: dict[str, Any], options: Namespace
) -> None:
    program = _program()
    async with AsyncExitStack() as stack:
        http = await stack.enter_async_context(DefaultAsyncHttpxClient(**_PLAIN))
        gate = await stack.enter_async_context(httpx.AsyncClient(**_PLAIN))
        client = AsyncOpenAI(base_url=url, api_key=options.api_key, timeout=None, http_client=http)
        tools, *routes = await program.connect_mcp({"mcpServers": servers}, stack, set())
        never_compacts = program.Compactor(client, model, tools, False, None)
        await program.run_chat_loop(options, never_compacts, messages, *routes, gate)


@cache
def _program() -> Namespace:
    """Its modules do not import each other, and work only when joined into one."""
    names: dict[str, Any] = {"__name__": "verifiers_chat_program"}
    exec(compile(CHAT_PROGRAM_SOURCE, "<verifiers' chat program>", "exec"), names)
    return Namespace(**names)
