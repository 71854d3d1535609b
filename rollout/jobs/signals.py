"""Lets a job handle SIGTERM at a safe point. A second SIGTERM stops it at once."""

import asyncio
import logging
import signal
import threading
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from rollout.errors import Terminated

log = logging.getLogger(__name__)

T = TypeVar("T")


class Termination:
    def __init__(self) -> None:
        self._asked: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    @property
    def is_asked(self) -> bool:
        return self._asked.done()

    @contextmanager
    def listening(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return

        def on_sigterm(*_: object) -> None:
            signal.signal(signal.SIGTERM, before)
            self._asked.get_loop().call_soon_threadsafe(self._ask)

        before = signal.signal(signal.SIGTERM, on_sigterm)
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, before)

    async def interruptible(self, work: Coroutine[Any, Any, T]) -> T:
        """Awaits `work`, but cancels it and raises Terminated if SIGTERM arrives."""
        if self._asked.done():
            work.close()
            raise Terminated
        working = asyncio.create_task(work)
        try:
            either: list[asyncio.Future[Any]] = [working, self._asked]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            if working.cancel():
                await asyncio.wait([working])
        if working.cancelled():
            raise Terminated
        return working.result()

    def _ask(self) -> None:
        log.info("SIGTERM: taking a checkpoint, and then exiting.")
        self._asked.set_result(None)
