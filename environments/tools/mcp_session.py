"""One episode's session with one MCP server, through the official SDK.

A server in the sandbox is within the policy's reach, so its death mid-episode is only an error
result. A server at a URL is infrastructure, and losing it loses the episode.
"""

import asyncio
import os
import secrets
import string
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any

import anyio
import httpx2
from mcp import Client, MCPError, types
from mcp.client.sse import sse_client
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.message import SessionMessage

from environments.mcp_config import McpServer
from environments.tools.episode import Episode, ToolFailure
from environments.tools.registry import Result
from environments.tools.time_limit import time_left
from sandboxes.interface import Channel, Sandbox, SandboxError

MAX_MESSAGE_BYTES = 16 * 2**20
MAX_TOOLS = 1000
LOG_BYTES = 500


class Session:
    def __init__(self, name: str, settings: McpServer, sandbox: Sandbox) -> None:
        self._name, self._settings, self._sandbox = name, settings, sandbox
        self._log = f"mcp-{secrets.token_hex(4)}.log"
        self._ending = asyncio.Event()

    async def __aenter__(self) -> list[types.Tool]:
        listed: asyncio.Future[list[types.Tool]] = asyncio.get_running_loop().create_future()
        # The SDK's scopes must begin and end in one task, and each call has its own.
        self._holder = asyncio.create_task(self._hold(listed))
        seconds = self._settings.start_seconds
        try:
            either: list[asyncio.Future[Any]] = [listed, self._holder]
            await asyncio.wait(either, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
            if listed.done():
                return self._chosen(listed.result())
            late = f"no list of tools came in {seconds:g} s"
            cause = _first(self._holder.exception()) if self._holder.done() else late
            raise SandboxError(
                f"the MCP server {self._name} did not start: {cause}{await self._said()}"
            )
        except BaseException:
            self._holder.cancel()
            await self.__aexit__()
            raise

    async def __aexit__(self, *error: object) -> None:
        self._ending.set()
        await asyncio.gather(self._holder, return_exceptions=True)

    async def call(self, tool: str, episode: Episode, arguments: dict[str, Any]) -> Result:
        seconds = min(episode.terminal_timeout, time_left())
        try:
            if self._holder.done():
                raise MCPError(types.CONNECTION_CLOSED, "Connection closed")
            async with asyncio.timeout(seconds):
                answer = await self._client.call_tool(tool, arguments)
        except TimeoutError:
            raise ToolFailure(f"{tool} did not finish in {seconds:g} s.") from None
        except MCPError as error:
            if error.code != types.CONNECTION_CLOSED:
                raise ToolFailure(error.message) from error
            if self._settings.url:
                raise SandboxError(f"the MCP server {self._name} went away: {error}") from error
            await self._sandbox.run_script(":", timeout=seconds)  # Raises if the sandbox has gone.
            raise ToolFailure(f"The server of {tool} has stopped.") from error
        text = "\n".join(map(_as_text, answer.content))
        if answer.is_error:
            raise ToolFailure(text or f"{tool} failed.")
        return {"result": text or answer.structured_content}

    async def _hold(self, listed: asyncio.Future[list[types.Tool]]) -> None:
        async with AsyncExitStack() as stack:
            transport = await self._transport(stack)
            self._client = await stack.enter_async_context(Client(transport, cache=None))
            tools, cursor = list[types.Tool](), None
            while cursor or not tools:
                page = await self._client.list_tools(cursor=cursor)
                tools, cursor = tools + page.tools, page.next_cursor
                if not 0 < len(tools) <= MAX_TOOLS:
                    raise ValueError(f"it must list 1 to {MAX_TOOLS:,} tools")
            listed.set_result(tools)
            await self._ending.wait()

    async def _transport(self, stack: AsyncExitStack) -> Any:
        settings = self._settings
        if not settings.url:
            script = f'exec 2>"${{TMPDIR:-/tmp}}/{self._log}"\n{settings.command}'
            return _over_channel(await self._sandbox.open_channel(script))
        try:
            headers = {
                name: string.Template(value).substitute(os.environ)
                for name, value in settings.headers.items()
            }
        except KeyError as error:
            raise ValueError(f"its headers use ${error.args[0]}, which is not set") from None
        if httpx2.URL(settings.url).path.rstrip("/").endswith("/sse"):
            return sse_client(settings.url, headers=headers)
        # Each call has a time limit of its own.
        client = await stack.enter_async_context(httpx2.AsyncClient(headers=headers, timeout=None))
        return streamable_http_client(settings.url, http_client=client)

    def _chosen(self, tools: list[types.Tool]) -> list[types.Tool]:
        wanted, known = self._settings.tools, [tool.name for tool in tools]
        if unknown := [name for name in wanted or () if name not in known]:
            raise SandboxError(
                f"the MCP server {self._name} has no tool {unknown[0]}. It has: {', '.join(known)}"
            )
        return [tool for tool in tools if wanted is None or tool.name in wanted]

    async def _said(self) -> str:
        if self._settings.url:
            return ""
        script = f'tail -c {LOG_BYTES} "${{TMPDIR:-/tmp}}/{self._log}"'
        log = (await self._sandbox.run_script(script, timeout=10)).stdout.decode(errors="replace")
        return f". It said: {' '.join(log.split())}" if log.strip() else ""


@asynccontextmanager
async def _over_channel(channel: Channel) -> AsyncIterator[Any]:
    """MCP's stdio transport, a JSON message on each line, for a process in a sandbox."""
    to_client, from_server = anyio.create_memory_object_stream[SessionMessage | Exception]()
    to_server, from_client = anyio.create_memory_object_stream[SessionMessage]()

    async def read() -> None:
        pending = bytearray()
        with to_client, suppress(SandboxError, anyio.BrokenResourceError):
            while len(pending) <= MAX_MESSAGE_BYTES and (data := await channel.read()):
                pending += data
                *lines, pending = pending.split(b"\n") if b"\n" in data else [pending]
                for line in lines:
                    with suppress(ValueError):  # Many servers print a greeting too.
                        message = types.jsonrpc_message_adapter.validate_json(line, by_name=False)
                        await to_client.send(SessionMessage(message))

    async def write() -> None:
        with from_client, suppress(SandboxError):
            async for sent in from_client:
                text = sent.message.model_dump_json(by_alias=True, exclude_unset=True)
                await channel.write(f"{text}\n".encode())

    try:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(read)
            tasks.start_soon(write)
            with from_server, to_server:
                yield from_server, to_server
            tasks.cancel_scope.cancel()
    finally:
        channel.close()


def _as_text(part: Any) -> str:
    """The policy reads only text, so it is told what it has missed."""
    text = getattr(getattr(part, "resource", part), "text", None)
    if text is not None:
        return text
    return f"[link: {part.uri}]" if hasattr(part, "uri") else f"[{part.type} left out]"


def _first(error: BaseException | None) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return f"{type(error).__name__}: {error}"
