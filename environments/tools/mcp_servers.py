"""Offers the tools of MCP servers. Each episode has its own session with each server."""

import asyncio
import importlib
import re
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AsyncExitStack
from functools import partial
from typing import Any, Self

from environments.mcp_config import McpServer
from environments.messages import Tools
from environments.tools.episode import Episode
from environments.tools.registry import TOOLS, Result
from sandboxes.extras import missing_extra
from sandboxes.interface import SandboxError

MAX_NAME = 64
ServedTool = Callable[[Episode, dict[str, Any]], Awaitable[Result]]


class _Sessions:
    def __init__(self) -> None:
        self.tools: dict[str, ServedTool] = {}
        self.open = AsyncExitStack()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.open.aclose()


def served_tools(episode: Episode) -> Mapping[str, ServedTool]:
    sessions = episode.resources.opened().get(_Sessions)
    return sessions.tools if sessions else {}


async def connect(episode: Episode, servers: Mapping[str, McpServer]) -> Tools:
    """Starts the sessions, and returns the schemas of their tools."""
    try:  # In a thread, since the import takes a second and other episodes share this loop.
        module = await asyncio.to_thread(importlib.import_module, f"{__package__}.mcp_session")
    except ImportError as error:
        raise SandboxError(missing_extra("The MCP SDK", "mcp")) from error
    sessions, schemas = await episode.resources.get(_Sessions), []
    for server, settings in servers.items():
        session = module.Session(server, settings, episode.sandbox)
        for tool in await sessions.open.enter_async_context(session):
            name = _free_name(server, tool.name, {*TOOLS, *sessions.tools})
            sessions.tools[name] = partial(session.call, tool.name)
            parameters = {k: v for k, v in tool.input_schema.items() if k != "$schema"}
            function = {"name": name, "description": tool.description or ""}
            function["parameters"] = {"type": "object", "properties": {}} | parameters
            schemas.append({"type": "function", "function": function})
    return schemas


def _free_name(server: str, tool: str, taken: set[str]) -> str:
    """MCP allows longer names than model formats do, and dots in them."""
    for name in (tool, f"{server}_{tool}"):
        if (name := re.sub(r"[^A-Za-z0-9_-]", "_", name)[:MAX_NAME]) not in taken:
            return name
    raise SandboxError(f"the MCP server {server} has a tool {tool!r} whose name is taken")
