"""What a sandbox promises, whichever back end runs it.

Whatever a command does comes back as a result and costs at most that command or that sandbox.
`SandboxError` is kept for faults of the infrastructure, which lose the episode instead of
scoring it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from sandboxes.errors import BadState as BadState
from sandboxes.errors import SandboxError as SandboxError
from sandboxes.quota import QuotaClock
from sandboxes.stack import Stack

TIMED_OUT = 124


@dataclass(frozen=True)
class SandboxSpec:
    """What one task asks of its sandbox. A field left at None takes the run's setting."""

    image: str | None = None
    dockerfile: str | None = None
    """The text of a Dockerfile, built with `build_context` unless `image` is given too."""
    build_context: Mapping[str, bytes] = field(default_factory=dict)
    workdir: str | None = None
    cpus: float | None = None
    memory_mb: int | None = None
    processes: int | None = None
    disk_mb: int | None = None
    network: bool | None = None
    files: Mapping[str, str | bytes] = field(default_factory=dict)
    """Contents by path, absolute or relative to the working directory."""
    setup: str | None = None
    """A command that runs once the files are in place. It must exit with 0."""
    build_modes: Mapping[str, int] | None = None
    """Permissions in `build_context`, where a name without content is a folder."""
    stack: Stack | None = None
    """Runs the image as Docker Compose would: with its entry point, and any services beside it."""
    start_seconds: float | None = None
    """For docker to pull or build the images, and to have the stack ready. None is no limit."""


@dataclass(frozen=True)
class CommandResult:
    output: str
    """Standard output and error together. Past the limit: the first 40%, a notice, the last 60%."""
    exit_code: int


@dataclass(frozen=True)
class ScriptResult:
    stdout: bytes
    stderr: str
    exit_code: int
    truncated: bool = False


class Job(Protocol):
    """A command running in the background."""

    @property
    def pid(self) -> int: ...

    @property
    def output(self) -> str:
        """The newest output, up to the limit that the job was started with."""

    @property
    def exit_code(self) -> int | None:
        """None while it runs. Raises SandboxError if the infrastructure ended it."""

    async def wait(self) -> int: ...

    async def write(self, data: bytes) -> None:
        """Sends to standard input. Raises BrokenPipeError once that is closed."""

    async def close_stdin(self) -> None: ...

    async def kill(self) -> None:
        """Ends the job and its children."""


class Channel(Protocol):
    """The standard input and output of one process, exact for all byte values."""

    async def read(self) -> bytes:
        """The next output, or b"" at its end. Loses nothing when cancelled; buffers little."""

    async def write(self, data: bytes) -> None:
        """Sends everything. Does nothing once the process has gone."""

    def close(self) -> None:
        """Frees this side, and wakes a waiting read. Safe to repeat."""


class Sandbox(Protocol):
    """One episode's files and processes. Relative paths start at the shell's current directory."""

    workdir: str
    """Where the shell started."""
    clock: QuotaClock
    """Stands still while the episode waits for a quota. The timeouts below go by it."""

    async def run(
        self, command: str, *, timeout: float, workdir: str | None = None, output_limit: int = ...
    ) -> CommandResult:
        """Runs a command in the long-lived shell, whose directory and variables persist.

        `workdir` holds for this command alone. Past the timeout the exit code is `TIMED_OUT`.
        """

    async def start_job(
        self, command: str, *, workdir: str | None = None, pty: bool = ..., output_limit: int = ...
    ) -> Job:
        """Starts a command with the shell's directory and exported variables."""

    async def open_channel(self, command: str) -> Channel:
        """Starts a command in `workdir`, for a protocol on its standard input and output.

        Its standard error is dropped. Raises OSError if no process can start.
        """

    async def run_script(
        self, script: str, args: Sequence[str] = (), *, timeout: float, output_limit: int = ...
    ) -> ScriptResult:
        """Runs a tool's own shell script, with `args` as "$1", "$2" and so on.

        It starts in the shell's directory but sees none of its variables, functions or aliases,
        and changes none. Standard output is exact, up to `output_limit` bytes.
        """

    async def read_file(self, path: str, *, offset: int = 0, size: int) -> bytes:
        """Up to `size` bytes of a regular file. Raises the OSError that a local read would."""

    async def write_file(self, path: str, data: bytes, *, append: bool = False) -> bool:
        """Writes a file and says whether parents had to be made. Raises OSError as above."""

    async def save(self, max_bytes: int, notes: Mapping[str, Any]) -> bytes | None:
        """The files and the shell as a state for `SandboxPool.lease`, between two calls.

        None if they cannot be saved exactly within the size. `notes` is JSON of the caller's,
        and comes back as `Lease.notes`.
        """
