"""Time limits whose expiry is blamed on the policy, and so is scored.

They stand still while their work waits for the infrastructure, as for a provider's quota.
"""

import asyncio
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

_enclosing: ContextVar[tuple["TimeLimit", ...]] = ContextVar("time_limits", default=())


class TimeLimit:
    """Is used like `asyncio.timeout`. It also covers the tasks that its block starts."""

    def __init__(self, seconds: float | None) -> None:
        self._seconds = math.inf if seconds is None else seconds
        self._timeout = asyncio.timeout(None)
        self._loop = asyncio.get_running_loop()
        self._spent = 0.0
        self._since: float | None = None
        self._waits = 0
        self._entered = False

    @property
    def spent(self) -> float:
        return self._spent + (0 if self._since is None else self._loop.time() - self._since)

    def expired(self) -> bool:
        return self._timeout.expired()

    async def __aenter__(self) -> Self:
        await self._timeout.__aenter__()
        self._outer = _enclosing.get()
        _enclosing.set((*self._outer, self))
        self._entered = True
        self._count_wait(0)
        return self

    async def __aexit__(self, *error: Any) -> None:
        self._spent, self._since, self._entered = self.spent, None, False
        _enclosing.set(self._outer)
        await self._timeout.__aexit__(*error)

    def _count_wait(self, change: int) -> None:
        self._waits += change
        if not self._entered or self.expired():
            return
        self._spent, now = self.spent, self._loop.time()
        self._since = None if self._waits else now
        is_open = self._waits or self._seconds == math.inf
        self._timeout.reschedule(None if is_open else now + self._seconds - self._spent)


@contextmanager
def waiting_for_infrastructure() -> Iterator[None]:
    """Stops every enclosing `TimeLimit` for the block, which needs a deadline of its own."""
    loop = asyncio.get_running_loop()
    limits = [limit for limit in _enclosing.get() if limit._loop is loop]
    for limit in limits:
        limit._count_wait(1)
    try:
        yield
    finally:
        for limit in limits:
            limit._count_wait(-1)
