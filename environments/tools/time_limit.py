"""Times work in a sandbox by its own clock, which leaves out any wait for a provider's quota."""

import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from contextvars import ContextVar

from sandboxes.quota import QuotaClock

GRACE_SECONDS = 5
"""A command ends by itself when the time is up. Any other call is cancelled this much later."""

# A call that a user's tool makes through `ctx` is inside that tool's own turn.
_ends: ContextVar[tuple[tuple["Stopwatch", float], ...]] = ContextVar("ends", default=())


class Stopwatch:
    def __init__(self, clock: QuotaClock) -> None:
        self._clock = clock
        self._started = time.monotonic() - clock.waited

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._clock.waited - self._started

    @asynccontextmanager
    async def stopping_at(self, seconds: float | None) -> AsyncIterator[None]:
        """Ends the block without an error soon after the time is up."""
        if seconds is None:
            yield
            return
        outer = _ends.get()
        _ends.set((*outer, (self, seconds)))
        try:
            async with self._clock.timeout(seconds + GRACE_SECONDS) as deadline:
                yield
        except TimeoutError:
            if not deadline.expired():
                raise
        finally:
            _ends.set(outer)


def time_left() -> float:
    """Returns the seconds that the current turn's calls may still take."""
    return max(min((end - watch.seconds for watch, end in _ends.get()), default=math.inf), 0)
