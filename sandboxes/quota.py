"""Waits out an outside service's rate limits and quotas, without charging that time to the policy.

A refused call is repeated when the service says, or with backoff. One that is still refused after
`sandbox.quota_seconds` raises SandboxError, so a quota never becomes a tool's result or a score.
"""

import asyncio
import logging
import math
import random
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import TypeVar

from sandboxes.errors import SandboxError

logger = logging.getLogger(__name__)

T = TypeVar("T")

QUOTA_SECONDS = 1200.0
FIRST_BACKOFF, LONGEST_BACKOFF = 0.5, 8.0
_WARNING_SECONDS = 60

_jitter = random.SystemRandom()  # Forked actors would share a seed.
_warned_at: dict[str, float] = {}


class OverQuota(SandboxError):
    """The service refused a call and did nothing, and may take the same call later."""

    def __init__(self, service: str, reason: str, retry_after: float = 0) -> None:
        super().__init__(service, reason, retry_after)
        self.service, self.reason, self.retry_after = service, reason, retry_after

    def __str__(self) -> str:
        return f"{self.service} is at a rate limit or quota: {self.reason}"


class QuotaOutlasted(SandboxError):
    """Waiting did not help."""


def retry_after_seconds(header: str | None) -> float:
    """Reads a Retry-After header, which holds seconds or a date. Anything else gives 0."""
    header = (header or "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", header):
        return float(header)
    with suppress(ValueError, OverflowError):
        date = parsedate_to_datetime(header)
        return max(date.replace(tzinfo=date.tzinfo or UTC).timestamp() - time.time(), 0)
    return 0


class Backoff:
    """Spaces the tries of one call, for `patience` seconds from now."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._deadline = time.monotonic() + patience
        self._step = FIRST_BACKOFF

    def after(self, refusal: OverQuota) -> float:
        """Returns the seconds until the next try, or raises QuotaOutlasted if it is too late."""
        now = time.monotonic()
        left = self._deadline - now
        if left <= refusal.retry_after:
            asked = f" It asks to wait {refusal.retry_after:.0f} s." if refusal.retry_after else ""
            limit = f"sandbox.quota_seconds={self._patience:g}"
            raise QuotaOutlasted(f"{refusal}.{asked} There was no room within {limit}") from None
        # Calls that were refused together must not come back together.
        seconds = max(refusal.retry_after, self._step) + _jitter.uniform(0, self._step)
        self._step = min(2 * self._step, LONGEST_BACKOFF)
        if now - _warned_at.get(refusal.service, -math.inf) > _WARNING_SECONDS:
            _warned_at[refusal.service] = now
            fix = "If this lasts, lower sandbox.max_per_node or raise the quota"
            logger.warning("%s. Trying again in %.1f s. %s.", refusal, seconds, fix)
        return min(seconds, left)


class QuotaClock:
    """One sandbox's time, which stands still while any of its calls waits for a quota.

    Every deadline that ends in a result for the policy must come from `timeout`.
    """

    def __init__(self, patience: float = QUOTA_SECONDS) -> None:
        self.patience = patience
        self.failure: QuotaOutlasted | None = None
        """Set once a call has given up. Nobody may be awaiting it, if it is a job's."""
        self._waiting = 0
        self._waited = self._since = 0.0
        self._left: dict[asyncio.Timeout, float] = {}

    @property
    def waited(self) -> float:
        """The seconds for which it has stood still so far. Waits that overlap count once."""
        return self._waited + (time.monotonic() - self._since if self._waiting else 0)

    @asynccontextmanager
    async def timeout(self, seconds: float | None) -> AsyncIterator[asyncio.Timeout]:
        """Like `asyncio.timeout`, by this clock."""
        async with asyncio.timeout(None if self._waiting else seconds) as deadline:
            if seconds is not None:
                self._left[deadline] = seconds
            try:
                yield deadline
            finally:
                self._left.pop(deadline, None)

    async def wait_out(self, call: Callable[[], Awaitable[T]]) -> T:
        """Repeats the call for as long as it raises OverQuota."""
        backoff = None
        while True:
            try:
                return await call()
            except OverQuota as refusal:
                backoff = backoff or Backoff(self.patience)
                await self.pause(backoff, refusal)

    async def pause(self, backoff: Backoff, refusal: OverQuota) -> None:
        """Sleeps until the next try. The tries themselves count, as the policy can prolong them."""
        try:
            seconds = backoff.after(refusal)
        except QuotaOutlasted as failure:
            self.failure = failure
            raise
        with self._stopped():
            await asyncio.sleep(seconds)

    @contextmanager
    def _stopped(self) -> Iterator[None]:
        loop = asyncio.get_running_loop()
        if not self._waiting:
            self._since = time.monotonic()
            for deadline in self._left:
                if not deadline.expired() and (when := deadline.when()) is not None:
                    self._left[deadline] = when - loop.time()
                    deadline.reschedule(None)
        self._waiting += 1
        try:
            yield
        finally:
            self._waiting -= 1
            if not self._waiting:
                self._waited += time.monotonic() - self._since
                for deadline, left in self._left.items():
                    if not deadline.expired():
                        deadline.reschedule(loop.time() + left)
