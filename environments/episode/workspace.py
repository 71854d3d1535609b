"""An episode's sandbox and tools, as the agent loop and ToolContext reach them.

The same interface serves a sandbox in this process and one in a pool on another node, so every
argument and result is plain data.
"""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar, TypeVarTuple

T = TypeVar("T")
Ts = TypeVarTuple("Ts")
Beside = Callable[[Any, *Ts], Awaitable[T]]
"""A module's own coroutine function, whose first argument is the tools' `Episode`."""

MAX_NESTING = 100
"""Arguments travel to their sandbox as a pickle, which fails on a few hundred levels."""
TOO_DEEP = f"The arguments are nested more than {MAX_NESTING} levels deep"


@dataclass(frozen=True)
class ToolRequest:
    name: str
    arguments: dict[str, Any]
    trusted: bool = False
    """True for the environment's own calls, which have no result budget or timeout cap."""
    time_left: float | None = None
    """The seconds that its turn's calls may take together. Those that are left then do not run."""

    @property
    def is_too_deep(self) -> bool:
        level: list[Any] = [self.arguments] if type(self.arguments) in (dict, list) else []
        for _ in range(MAX_NESTING):
            inner = (v for each in level for v in (each.values() if type(each) is dict else each))
            if not (level := [value for value in inner if type(value) in (dict, list)]):
                return False
        return True


@dataclass(frozen=True)
class ToolOutcome:
    result: str
    """The JSON text that the model sees."""
    error: str | None = None
    """Why the tool failed. A command's non-zero exit is no failure."""
    seconds: float = field(default=0, compare=False)
    """The policy's time that the call took, without any wait for the infrastructure."""


@dataclass(frozen=True)
class ResultBudget:
    """Results above these sizes, in characters, move to a sandbox file and leave a preview."""

    default_result_size: int = 100_000
    turn_budget: int = 200_000
    preview_size: int = 1_500
    tool_overrides: dict[str, int] | None = None


class Workspace(Protocol):
    """Every method raises SandboxError when the infrastructure fails."""

    async def call_tools(
        self, requests: Sequence[ToolRequest], budget: ResultBudget | None = None
    ) -> list[ToolOutcome]:
        """Runs one turn's calls in order, under the default budget if none is given."""

    async def read_bytes(self, path: str, offset: int, size: int) -> bytes:
        """Reads part of a regular file, short only at its end. Raises OSError like a local read."""

    async def write_bytes(self, path: str, data: bytes, append: bool = False) -> None:
        """Makes parents as needed. Raises OSError like a local write."""

    async def list_files(self, folder: str) -> list[str]:
        """Lists the regular files below a folder, relative to it. Raises OSError."""

    async def run_beside(self, function: Beside[*Ts, T], *args: *Ts) -> T:
        """Runs a function in the process that holds the sandbox, outside the policy's time."""

    async def close(self) -> None:
        """Releases the episode's processes, browser and sandbox. Safe to repeat."""
