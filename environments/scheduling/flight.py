"""A group while its episodes run, from which those that have ended can be taken early."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from environments.outcome import Outcome
from environments.scheduling.tasks import DrawnTask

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
    """Bounds how many episodes run at once, and times them."""

    def __init__(self, count: int, durations: deque[float]) -> None:
        self._free, self._durations = asyncio.Semaphore(count), durations

    @asynccontextmanager
    async def held(self, flight: Flight | None, episode: int) -> AsyncIterator[None]:
        if flight is None:
            async with self._free:
                yield
            return
        clock = asyncio.get_running_loop().time
        flight.waiting += 1
        async with self._free:
            flight.waiting, flight.started[episode] = flight.waiting - 1, clock()
            yield
            self._durations.append(clock() - flight.started.pop(episode))
