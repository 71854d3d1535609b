"""An episode's hold on a sandbox. It expires unless renewed, so a dead borrower strands none."""

import asyncio
import secrets
from collections.abc import Callable, Mapping
from typing import Any

from sandboxes.interface import Sandbox


class Lease:
    def __init__(
        self,
        sandbox: Sandbox,
        seconds: float,
        give_back: Callable[["Lease"], asyncio.Task[None]],
        on_expiry: Callable[[], None] | None,
    ) -> None:
        self.id = secrets.token_hex(8)
        self.sandbox = sandbox
        self.notes: Mapping[str, Any] = {}
        """What was given to `Sandbox.save`, if the sandbox was restored."""
        self._seconds = seconds
        self._give_back = give_back
        self._on_expiry = on_expiry
        self._released: asyncio.Task[None] | None = None
        self._waited = sandbox.clock.waited
        self._timer = asyncio.get_running_loop().call_later(seconds, self._expire)

    def renew(self) -> None:
        """Starts the lease's time afresh. Does nothing once the lease has ended."""
        if not self._released:
            self._timer.cancel()
            self._waited = self.sandbox.clock.waited
            self._timer = asyncio.get_running_loop().call_later(self._seconds, self._expire)

    async def release(self) -> None:
        """Ends the sandbox, even if this call is cancelled. Safe to repeat."""
        await asyncio.shield(self._end())

    def _end(self) -> asyncio.Task[None]:
        self._timer.cancel()
        self._released = self._released or self._give_back(self)
        return self._released

    def _expire(self) -> None:
        if self.sandbox.clock.waited > self._waited:  # Its borrower was held up by a quota.
            self.renew()
            return
        self._end()
        if self._on_expiry:
            self._on_expiry()
