"""Things that tools open on first use and keep, for one episode or for the whole process.

Each is opened once, however many calls ask at the same time, and is closed with its owner.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import Any, TypeVar

from sandboxes.interface import SandboxError

logger = logging.getLogger(__name__)

CLOSE_TIMEOUT = 30

T = TypeVar("T")
Opener = Callable[[], AbstractAsyncContextManager[T]]


class Resources:
    """Open async context managers, each under the function or class that made it."""

    def __init__(self) -> None:
        self._open: dict[Opener[Any], tuple[AbstractAsyncContextManager[Any], Any]] = {}
        self._opening: dict[Opener[Any], asyncio.Lock] = defaultdict(asyncio.Lock)
        self._closed = False

    async def get(self, opener: Opener[T]) -> T:
        """What `async with opener()` gives. A failed attempt is not remembered."""
        async with self._opening[opener]:
            if opener not in self._open and not self._closed:
                manager = opener()
                self._open[opener] = manager, await manager.__aenter__()
            if self._closed:
                await self.discard(opener)
                raise SandboxError("The workspace is closed.")
            return self._open[opener][1]

    def opened(self) -> dict[Opener[Any], Any]:
        return {opener: value for opener, (_, value) in self._open.items()}

    def put(self, opener: Opener[T], value: T) -> None:
        """Makes `get` give something that is there already, and needs no closing."""
        self._open[opener] = nullcontext(), value

    async def discard(self, opener: Opener[Any]) -> None:
        """Closes one resource, such as a crashed browser, so that the next `get` opens another."""
        if opener not in self._open:
            return
        manager, _ = self._open.pop(opener)
        try:
            async with asyncio.timeout(CLOSE_TIMEOUT):
                await manager.__aexit__(None, None, None)
        except Exception:
            logger.warning("Could not close %r", opener, exc_info=True)

    async def close(self) -> None:
        """Closes everything, newest first, even if some of it fails to close."""
        self._closed = True
        for opener in reversed(list(self._open)):
            await self.discard(opener)


# Connections belong to the loop that made them. A process normally runs its tools on just one.
_shared: dict[asyncio.AbstractEventLoop, Resources] = {}


def shared() -> Resources:
    """The resources that all episodes of this process share."""
    return _shared.setdefault(asyncio.get_running_loop(), Resources())


async def close_shared() -> None:
    """Closes what tools share. Whoever runs the workspaces calls this last, on their loop."""
    if resources := _shared.pop(asyncio.get_running_loop(), None):
        await resources.close()
