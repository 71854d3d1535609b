"""Limits the time that a policy spends, so that its episode is scored before any deadline loses it.

The policy's time is that of its tool calls, and of the commands with which a reward tests its work.
Waiting for an engine, a sandbox or a provider's quota is not.
"""

import logging
import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache

from environments.episode.workspace import ToolOutcome
from sandboxes.config import SandboxConfig

log = logging.getLogger(__name__)

AGENT_SHARE = 0.5
"""The most of an episode's deadline that its agent may spend."""
POLICY_SHARE = 0.75
"""Likewise for the agent and the reward's commands together. The rest is the infrastructure's."""
REWARD_SHARE = 0.8
"""The most of `reward_timeout` that a reward's commands may spend."""
_ENDED_BY_VENDOR = ("modal", "daytona", "vercel_sandbox")


@dataclass(frozen=True)
class Deadline:
    """How long an episode may last before it is lost, and the setting that says so."""

    seconds: float = math.inf
    setting: str = ""

    @classmethod
    def of_sandboxes(cls, config: SandboxConfig | None) -> "Deadline":
        if config is None or config.backend not in _ENDED_BY_VENDOR:
            return cls()
        return cls(config.cloud.lifetime_seconds, "sandbox.cloud.lifetime_seconds")


_NEVER = Deadline()
_deadline: ContextVar[Deadline] = ContextVar("deadline", default=_NEVER)


def earliest_deadline() -> Deadline:
    return _deadline.get()


@contextmanager
def below(*deadlines: Deadline) -> Iterator[None]:
    """Keeps the limits of the episodes that this block starts below these deadlines."""
    outer = _deadline.get()
    _deadline.set(min(outer, *deadlines, key=lambda deadline: deadline.seconds))
    try:
        yield
    finally:
        _deadline.set(outer)


def agent_seconds(time_limit: float | None) -> float:
    """Returns a task's time limit, lowered if the episode's deadline leaves no room for it."""
    deadline = _deadline.get()
    most = AGENT_SHARE * deadline.seconds
    if time_limit and time_limit > most:
        _warn_of_lowered_limit(deadline)
    return min(time_limit or math.inf, most)


def reward_seconds(reward_timeout: float, agent_spent: float) -> float:
    """Returns how long a reward's commands may take together."""
    seconds = _deadline.get().seconds
    left = POLICY_SHARE * seconds - min(agent_spent, AGENT_SHARE * seconds)
    return min(REWARD_SHARE * reward_timeout, left)


@cache
def _warn_of_lowered_limit(deadline: Deadline) -> None:
    log.warning(
        f"A task's time limit was lowered to {AGENT_SHARE * deadline.seconds:g} s, so that it is "
        f"scored before {deadline.setting}={deadline.seconds:g} loses it. To keep the limit, "
        "raise that setting to twice the limit."
    )


class PolicyClock:
    """Adds up the time of tool calls, as their workspace measured it. Any thread may use it."""

    def __init__(self, limit: float) -> None:
        self.limit = limit
        self.stopped = False
        """The episode has gone on without the code that this clock timed."""
        self._spent = 0.0
        self._running_since: float | None = None
        self._runs = False
        self._waits = 0
        self._lock = threading.Lock()

    @property
    def spent(self) -> float:
        with self._lock:
            since = self._running_since
            return self._spent + (0 if since is None else time.monotonic() - since)

    @property
    def left(self) -> float:
        return max(self.limit - self.spent, 0)

    def start(self) -> None:
        """Also counts all time outside `waiting`, for an agent that may run tools by itself."""
        self._runs = True
        self._count_wait(0)

    def charge(self, outcomes: Sequence[ToolOutcome]) -> None:
        with self._lock:
            self._spent += sum(outcome.seconds for outcome in outcomes)

    @contextmanager
    def waiting(self) -> Iterator[None]:
        self._count_wait(1)
        try:
            yield
        finally:
            self._count_wait(-1)

    def _count_wait(self, change: int) -> None:
        with self._lock:
            now = time.monotonic()
            if self._running_since is not None:
                self._spent += now - self._running_since
            self._waits += change
            self._running_since = now if self._runs and not self._waits else None
