"""An episode forks by stopping at a snapshot, from which each of its branches goes on."""

import hashlib
import logging
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from environments.episode.snapshot import Snapshot, encode
from environments.task import Task

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fork:
    turn: int
    """The last turn that its branches share."""
    snapshot: bytes = field(repr=False)

    @cached_property
    def id(self) -> str:
        """It names the branches' own snapshots, so that none resumes under another fork."""
        return hashlib.sha256(self.snapshot).hexdigest()[:12]


@dataclass(frozen=True)
class Stop:
    """An episode stops after this turn, or after the first later one at which it can be saved."""

    turn: int
    max_bytes: int


@dataclass(frozen=True)
class Leg:
    """The part of an episode from its start or a fork, to its end or the next fork."""

    start: Fork | None = None
    stop: Stop | None = None


WHOLE = Leg()


class Forked(Exception):
    """Carries a fork out of the agent loop."""

    def __init__(self, fork: Fork) -> None:
        super().__init__(fork.turn)
        self.fork = fork


def fork_at(snapshot: Snapshot | None, task: Task) -> Fork | None:
    """Returns None, and says why, if the episode cannot fork as it now is."""
    why = "its sandbox has a process or a browser running, or is over rollout.snapshot_mb"
    try:
        if snapshot:
            return Fork(snapshot.result.turns_used, encode(snapshot, task))
    except (TypeError, ValueError, RecursionError) as error:
        why = f"its `info` or `state` is not JSON: {error}"[:200]
    _warn(f"An episode cannot fork yet, since {why}. See episodes/unforked.")
    return None


@lru_cache(100)
def _warn(message: str) -> None:
    log.warning(message)
