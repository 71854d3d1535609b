"""Stands in for everything beyond the driver: engines, workers and sandboxes.

An engine is as busy as the share of its slots that is taken. Each of an episode's turns holds a
slot and then waits for a tool. They keep their own time, so a late driver finds their episodes
finished and their slots empty.
"""

import asyncio
import random
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Generator
from itertools import cycle
from typing import Any, TypeVar

from environments.outcome import Scored, Timing, TokenSequence

T = TypeVar("T")

SLOTS = 64
TURNS, REPLY_SECONDS, TOOL_SECONDS, SIGMA = 4, 7.0, 0.5, 0.4
"""Both times are log-normal, with these medians."""
TICK_SECONDS, RAMP_SECONDS = 0.01, 45

Episode = Generator[float | deque[Any], None, None]
"""Yields the median seconds that it waits, or the line in which it waits for a slot."""


def episode_of(tokens: int) -> Scored:
    """Half of its tokens were sampled. As an engine's are, its logprobs are float32 values."""
    rng, half = random.Random(0), tokens // 2
    ids = [rng.randrange(150_000) for _ in range(tokens)]
    logprobs = [1.0] * half + [-rng.getrandbits(24) / 2**24 for _ in range(half)]
    messages = [{"role": "assistant", "content": "word " * (tokens // 8)} for _ in range(8)]
    sequence = TokenSequence(ids, [-100] * half + ids[half:], logprobs, messages, 1.0, [[0, 0]])
    stages = ["sandbox", *["engine", "sandbox"] * TURNS, "reward"]
    timing = Timing(time.time(), [(stage, 1.2345, 6.789) for stage in stages])
    return Scored(1.0, [sequence], TURNS, False, 0, 0, messages, timing=timing)


class SimulatedEngines:
    def __init__(self, names: list[str], speed: float, first: int) -> None:
        """The `first` episodes start evenly over a while, or all would end in waves."""
        rng, self._tick_seconds = random.Random(0), TICK_SECONDS / speed
        self._delays = (int(RAMP_SECONDS / TICK_SECONDS * n / first) for n in range(first))
        self._factors = cycle([rng.lognormvariate(0, SIGMA) / TICK_SECONDS for _ in range(100_003)])
        self._free = dict.fromkeys(names, SLOTS)
        self._waiting: dict[str, deque[Episode]] = {name: deque() for name in names}
        self._due: dict[int, list[Episode]] = defaultdict(list)
        self._loop = asyncio.get_running_loop()
        self._tick, self._taken, self._in_flight = self._now(), 0, 0
        self.sums: Counter[str] = Counter()
        """The episodes that ended. The rest are nanoseconds: of CPU time, or times a count."""

    def start(self, engine: str) -> asyncio.Future[None]:
        ended = self._loop.create_future()
        self._due[self._now() + next(self._delays, 0)].append(self._episode(engine, ended))
        return ended

    async def run(self) -> None:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            self.timed("the simulation itself", self._advance, self._now())

    def timed(self, part: str, function: Callable[..., T], *args: Any) -> T:
        began = time.thread_time_ns()
        result = function(*args)
        self.sums[part] += time.thread_time_ns() - began
        return result

    def _now(self) -> int:
        return int(self._loop.time() / self._tick_seconds)

    def _advance(self, until: int) -> None:
        while self._tick < until:
            for episode in self._due[self._tick]:
                wait = next(episode, None)
                if isinstance(wait, float):
                    self._due[self._tick + round(wait * next(self._factors))].append(episode)
                elif wait is not None:
                    wait.append(episode)
            del self._due[self._tick]
            self._tick += 1
            for name, count in ("time", 1), ("taken", self._taken), ("in flight", self._in_flight):
                self.sums[name] += count * int(1e9 * self._tick_seconds)

    def _episode(self, engine: str, ended: asyncio.Future[None]) -> Episode:
        waiting = self._waiting[engine]
        self._in_flight += 1
        for _ in range(TURNS):
            if self._free[engine]:
                self._free[engine] -= 1
                self._taken += 1
            else:
                yield waiting
            yield REPLY_SECONDS
            if waiting:  # The slot passes to the next in line.
                self._due[self._tick].append(waiting.popleft())
            else:
                self._free[engine] += 1
                self._taken -= 1
            yield TOOL_SECONDS
        self._in_flight -= 1
        self.sums["ended"] += 1
        if not ended.done():
            ended.set_result(None)
