"""The settings of one MCP server, under `env.mcp_servers.NAME`."""

from typing import Self

from pydantic import BaseModel, ConfigDict, PositiveFloat, model_validator


class McpServer(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    command: str | None = None
    """A shell command that starts the server in the episode's sandbox, on standard input/output."""
    url: str | None = None
    """The address of a server that is already running. One that ends in /sse is read as SSE."""
    headers: dict[str, str] = {}
    """Sent to `url`. `$NAME` is a variable of the sandbox pool's node, which keeps keys unsaved."""
    tools: list[str] | None = None
    """The only tools to offer. None offers all that the server lists."""
    start_seconds: PositiveFloat = 60
    """Seconds for the server to start and list its tools."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.command) == bool(self.url):
            raise ValueError("give an MCP server either `command` or `url`")
        if self.url and not self.url.startswith(("http://", "https://")):
            raise ValueError("an MCP server's url starts with http:// or https://")
        if self.headers and self.command:
            raise ValueError("`headers` are for a `url`. Set a command's variables in the command")
        return self
