"""A group while its episodes run, from which those that have ended can be taken early."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import TypeVar

from environments.outcome import Outcome
from environments.scheduling.tasks import DrawnTask

T = TypeVar("T")

LATEST_DURATIONS = 512

Elsewhere = tuple[float, int]
"""The reward and the sampled tokens of an episode that is trained in another step."""


@dataclass(eq=False)
class Flight:
    drawn: DrawnTask
    taken: list[int] = field(default_factory=list)
    """The episodes that an earlier batch has settled."""
    earlier: list[Elsewhere] = field(default_factory=list)
    """Those of them that were scored."""
    ended: dict[int, Outcome] = field(default_factory=dict)
    quick: list[int] = field(default_factory=list)
    """Those that had ended when the rest were found to be slow."""
    waiting: int = 0
    """How many of its episodes have no slot yet."""
    started: dict[int, float] = field(default_factory=dict)
    """When each running episode began, by the event loop's clock."""


class Slots:
    """Bounds how many episodes run at once, and times them. They start in order of arrival.

    With asyncio's semaphore, n episodes that end together would take n squared steps.
    """

    def __init__(self, count: int, durations: deque[float]) -> None:
        self._free, self._durations = count, durations
        self._waiting: deque[asyncio.Future[None]] = deque()

    async def run(self, work: Callable[[], Awaitable[T]], flight: Flight | None, episode: int) -> T:
        loop = asyncio.get_running_loop()
        if flight:
            flight.waiting += 1
        await self._take(loop)
        try:
            if flight is None:
                return await work()
            flight.waiting, flight.started[episode] = flight.waiting - 1, loop.time()
            result = await work()
            self._durations.append(loop.time() - flight.started.pop(episode))
            return result
        finally:
            self._pass_on()

    async def _take(self, loop: asyncio.AbstractEventLoop) -> None:
        if self._free:
            self._free -= 1
            return
        self._waiting.append(turn := loop.create_future())
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():  # It was given a slot in the same moment.
                self._pass_on()
            raise

    def _pass_on(self) -> None:
        while self._waiting:
            if not (turn := self._waiting.popleft()).done():
                return turn.set_result(None)
        self._free += 1
