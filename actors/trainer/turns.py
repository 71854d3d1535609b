"""Lets colocated engines and ranks take turns on their GPUs, so that only one side holds them.

The engines own the GPUs in Ray, and are placed and replaced as ever. Each rank borrows one.
"""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

import ray

from actors.engines.client import EngineFanout
from actors.engines.engine import Engine
from actors.plan import Plan
from actors.rpc.handle import ClusterError, Handle

log = logging.getLogger(__name__)

POLL_SECONDS = 0.05
KILL_SECONDS = 30


@dataclass(frozen=True)
class Seat:
    node: str
    gpu: str | None


class Turns:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._seats: dict[Handle, list[Seat]] = {}
        self._starting: set[Handle] = set()
        self._served: list[Handle] = []
        self.is_trainers = False

    @property
    def engines(self) -> list[Handle]:
        """Those that have been sent weights. The trainer's turn ends by waking them all."""
        return [engine for engine in self._served if not engine.dead]

    @asynccontextmanager
    async def starting(self, engine: Handle) -> AsyncIterator[None]:
        """An engine fills its GPUs as it starts. It then sleeps until its first weights."""
        gpus, _ = await engine.call(Engine.locate)
        on_cpu = [None] * self._plan.engine.tensor_parallel
        self._seats[engine] = [Seat(engine.node, gpu) for gpu in gpus or on_cpu]
        while self.is_trainers:
            await asyncio.sleep(POLL_SECONDS)
        self._starting.add(engine)
        try:
            yield
            await engine.call(Engine.sleep, timeout=self._plan.train.transfer_timeout)
        except BaseException:
            await _end(engine)
            raise
        finally:
            self._starting.remove(engine)

    async def seats(self, count: int) -> list[Seat]:
        """Waits for enough engines. The seats of a node come together, for the ranks' traffic."""
        with suppress(TimeoutError):
            async with asyncio.timeout(self._plan.cluster.start_timeout):
                while len(seats := self._live_seats()) < count:
                    await asyncio.sleep(POLL_SECONDS)
                return sorted(seats, key=lambda seat: seat.node)[:count]
        raise ClusterError(f"{count} ranks share the engines' GPUs, and those have {len(seats)}")

    async def take(self) -> None:
        """Returns once no engine holds a GPU. One that cannot sleep is ended, and replaced."""
        if self.is_trainers:
            return
        while self._starting:
            await asyncio.sleep(POLL_SECONDS)
        self.is_trainers = True
        # The dead too: one may be marked so, and still run.
        engines, self._served = list(self._served), self.engines
        fanout = EngineFanout(self.engines, self._plan.train.transfer_timeout)
        asleep = await fanout.attempt(Engine.sleep)
        for engine, error in fanout.failures.items():
            log.warning(f"{engine.name} is replaced: {error}".splitlines()[0])
        await asyncio.gather(*(_end(engine) for engine in engines if engine not in asleep))

    def give_back(self) -> None:
        self.is_trainers = False

    def will_wake(self, engines: list[Handle]) -> None:
        self._served = list(dict.fromkeys([*self._served, *engines]))

    def _live_seats(self) -> list[Seat]:
        self._seats = {engine: own for engine, own in self._seats.items() if not engine.dead}
        return [seat for own in self._seats.values() for seat in own]


async def _end(engine: Handle) -> None:
    ray.kill(engine.ray_actor)
    with suppress(TimeoutError):
        async with asyncio.timeout(KILL_SECONDS):
            while not await engine.has_died():  # Ray kills it in its own time.
                await asyncio.sleep(POLL_SECONDS)
    engine.mark_dead()
