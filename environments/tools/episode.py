"""What a built-in tool is handed: its episode's sandbox, limits and resources."""

from dataclasses import dataclass

from environments.episode.workspace import Workspace
from environments.tools.resources import Resources
from environments.tools.time_limit import time_left
from sandboxes.interface import TIMED_OUT, Sandbox, ScriptResult

SCRIPT_TIMEOUT = 60


class ToolFailure(Exception):
    """Ends a call with `{"error": message}` and any further fields of the result."""

    def __init__(self, message: str, **fields: object) -> None:
        super().__init__(message)
        self.fields = fields


@dataclass(frozen=True)
class Episode:
    task_id: str
    workspace: Workspace
    sandbox: Sandbox
    resources: Resources
    terminal_timeout: float
    trusted: bool = False
    """Whether the environment's code made this call."""

    async def script(self, script: str, *args: object, output_limit: int = 65_536) -> ScriptResult:
        """Runs a fixed script. Whatever the model chose goes in `args`, never in its text."""
        timeout = min(self.terminal_timeout, SCRIPT_TIMEOUT, time_left())
        result = await self.sandbox.run_script(
            script, [str(arg) for arg in args], timeout=timeout, output_limit=output_limit
        )
        if result.exit_code == TIMED_OUT:
            raise ToolFailure(f"Gave up after {timeout:g} s. Ask for less at once.")
        return result

    async def expand(self, path: str) -> str:
        """The path with a leading ~ resolved, in a form that no program takes for an option."""
        if not path or "\0" in path or len(path) > 4096:
            raise ToolFailure("A path must have 1 to 4,096 characters, and no NUL.")
        if path == "~" or path.startswith("~/"):
            home = await self.script("printf %s ~")
            return home.stdout.decode(errors="surrogateescape") + path[1:]
        return f"./{path}" if path[0] in "-(!" else path
