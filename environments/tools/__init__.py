"""The tools that a model calls, written once for every sandbox back end."""

# Importing a module of built-in tools registers them.
from environments.tools import browser, checks, files, patching, search, terminal, web  # noqa: F401
from environments.tools.own_tools import install_tools, register_tool, user_tools
from environments.tools.resources import close_shared
from environments.tools.sandbox_workspace import SandboxWorkspace
from environments.tools.toolsets import resolve_tools

__all__ = [
    "SandboxWorkspace",
    "close_shared",
    "install_tools",
    "register_tool",
    "resolve_tools",
    "user_tools",
]
