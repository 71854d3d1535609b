"""What a back end provides: it starts boxes, connects to them and destroys them.

The shell, background jobs and file copies are written once, on top of `Box.connect`. A box needs
bash 4.4, coreutils and /proc.

Two kinds of failure are kept apart. `SandboxError` says that the infrastructure failed, and loses
the episode. `BoxBroken`, like the end of a channel, says that the infrastructure is well and that
something inside the box went wrong, which is the policy's doing and is scored.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from sandboxes.config import SandboxConfig
from sandboxes.interface import Channel as Channel
from sandboxes.interface import SandboxSpec
from sandboxes.quota import QuotaClock

Reader = Callable[[str, int], Awaitable[bytes]]
"""Runs a script in a box, and gives up to so many bytes of its output."""


class BoxBroken(Exception):
    """The box has stopped, or cannot run one more process."""


@dataclass(frozen=True)
class Changes:
    """How a box's files may differ from those of a new box of its spec, by absolute path."""

    written: Sequence[str] = ()
    """Single entries, each after its folder."""
    deleted: Sequence[str] = ()
    """What to remove from the new box first."""
    expected: Sequence[str] = ()
    """What to remove from it too, if this box lacks it."""
    everything: bool = False
    """Every file counts as written, but for those under `without`."""
    without: Sequence[str] = ()


class Box(ABC):
    """One container, jail or virtual machine."""

    workdir: str
    """The absolute path of the working directory, which exists."""
    pinned: Sequence[str] = ()
    """Small files that can be written, but that no saved state can carry."""
    writable: Sequence[str] = ()
    """Set only in a box that may be reused: the mount points of all that can be written in it.

    A reset kills every process that the box can see, and empties these, so they must be its own.
    """

    @cached_property
    def clock(self) -> QuotaClock:
        """A call that a quota refuses waits in `clock.wait_out`, which stops the policy's time."""
        return QuotaClock()

    @abstractmethod
    async def connect(self, script: str) -> Channel:
        """Runs a script as `bash --norc -c` would. Its standard error is of no interest.

        Many channels are open at once. No script writes before it has read something.
        """

    @abstractmethod
    async def destroy(self) -> None:
        """Ends every process and removes every file. Called once, and never cancelled."""

    async def snapshot(self) -> str | None:
        """Saves the files under a handle for `Backend.start` and `remove`; None if it cannot."""
        return None

    async def changes(self, read: Reader, limit: int) -> Changes | None:
        """What a saved state must hold, besides /dev/shm. None if the box cannot tell.

        More than `limit` bytes of new names need not be told.
        """
        return None


class Backend(ABC):
    runs_stacks = False
    """Whether it honours `SandboxSpec.stack`."""

    def __init__(self, config: SandboxConfig, run_id: str, owner: str) -> None:
        """`run_id` and `owner` are the labels for whatever could outlive this process."""
        self.config = config
        self.run_id = run_id
        self.owner = owner

    @abstractmethod
    async def open(self) -> Mapping[str, str]:
        """Checks that boxes can start, or raises a SandboxError that names the fix.

        Returns the fields of SandboxSpec that are not enforced in full, each with a phrase that
        says what holds instead, such as {"cpus": "is not enforced"}.
        """

    @abstractmethod
    async def start(self, spec: SandboxSpec, snapshot: str | None = None) -> Box:
        """Starts a box, or leaves nothing behind. Never cancelled.

        The spec's limits, `workdir` and `network` are set. Its `files` and `setup` are left to
        the pool. If this raises `quota.OverQuota`, the pool waits for room and calls it again.
        """

    async def inventory(self) -> Mapping[str, str]:
        """The boxes and snapshots of all runs, as handles with the `owner` of each."""
        return {}

    async def remove(self, handle: str) -> None:
        """Removes a snapshot or an entry of the inventory, unless it has gone already."""
        raise NotImplementedError

    async def close(self) -> None:  # noqa: B027 (optional)
        """Frees clients and threads, also after `open` has failed."""
