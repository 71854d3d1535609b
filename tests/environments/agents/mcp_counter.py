"""An MCP server for the tests. With a transport and a port, it serves those over HTTP."""

import asyncio
import os
import sys

from mcp.server.mcpserver import Context, Image, MCPServer

server, counted = MCPServer("counter"), []


@server.tool(name="count.up")
def count_up(by: int) -> int:
    """Adds to the count."""
    counted.append(by)
    return sum(counted)


@server.tool()
def read_file() -> list:
    return ["A picture:", Image(data=b"png", format="png")]


@server.tool()
async def wait() -> None:
    await asyncio.sleep(600)


@server.tool()
def crash() -> None:
    os._exit(1)


@server.tool()
def header(ctx: Context) -> str:
    return ctx.request_context.request.headers["x-token"]


if sys.argv[1:]:
    server.run(sys.argv[1], host="127.0.0.1", port=int(sys.argv[2]))
else:
    print("Starting.", flush=True)
    server.run()
