"""The driver's side of an NCCL broadcast of the weights.

Each engine has a communicator of its own, with one of the ranks, so an engine that dies or freezes
costs only itself. If a rank dies, no engine is lost: each pauses until the next broadcast.
"""

import asyncio
import math
from collections import Counter
from collections.abc import Awaitable, Mapping, Sequence
from typing import Any

from actors.config import EngineConfig
from actors.engines.client import EngineFanout, Failures
from actors.engines.engine import Engine, Evidence
from actors.rpc.handle import ActorDied, ClusterError, Handle, Method, NoAnswer, T, Ts
from actors.trainer.actor import Trainer
from actors.trainer.broadcasting import Dropped
from actors.trainer.nccl import SILENT_SHARE, receiver_settings
from train.config import TrainConfig

LAST_WORD_SECONDS = 5
"""An engine that its rank has dropped gets this long to tell its side."""
MAX_MISSES = 3
"""When this many broadcasts in a row reach no engine, more replacements will not help."""


class Broadcast:
    def __init__(
        self, ranks: Sequence[Handle], train: TrainConfig, engine: EngineConfig, probes: bool
    ) -> None:
        self._ranks, self._probes = ranks, probes
        self._timeout, self._gpus_each = train.transfer_timeout, engine.tensor_parallel
        self._rank_of: dict[Handle, Handle] = {}
        self._misses = 0

    async def send(self, engines: list[Handle]) -> tuple[int, dict[Handle, Evidence], Failures]:
        """Marks dead the engines that fail. If a rank fails, it raises and marks none."""
        # The ranks outlast every engine's timeout, even if these run out one after another.
        limit = self._timeout * (1 + len(engines))
        try:
            await self._leave_all_but(engines)
            failures = await self._join([e for e in engines if e not in self._rank_of], limit)
            (version, announced), *_ = await self._on_ranks(self._timeout, Trainer.announce_weights)
            update = version, announced, self._probes
            calls = {
                engine: engine.call(Engine.receive_weights, *update, timeout=math.inf)
                for engine in self._rank_of
            }
            sends = self._on_ranks(limit, Trainer.broadcast_weights)
            evidence, late = await self._together(sends, calls, "receive_weights")
        except BaseException:
            self._rank_of.clear()
            raise
        failures |= late
        for engine in failures:
            engine.mark_dead()
        self._count_miss(evidence, failures)
        return version, evidence, failures

    async def _leave_all_but(self, engines: list[Handle]) -> None:
        for engine in self._rank_of.keys() - engines:
            del self._rank_of[engine]
            if not engine.dead:
                engine.tell(Engine.leave_broadcast)
        kept = [engine.name for engine in self._rank_of]
        await self._on_ranks(self._timeout, Trainer.close_broadcasts, kept)

    async def _join(self, engines: list[Handle], limit: float) -> Failures:
        if not engines:
            return {}
        # This closes any link to earlier ranks, and spares the ranks a wait for a dead engine.
        fanout = EngineFanout(engines, SILENT_SHARE * self._timeout)
        ranks, settings, load = {}, {}, Counter(self._rank_of.values())
        ready = await fanout.attempt(Engine.leave_broadcast)
        for engine in (engine for engine in engines if engine in ready):
            rank = ranks[engine] = min(self._ranks, key=load.__getitem__)
            load[rank] += 1
            address = await rank.call(Trainer.invite, engine.name, timeout=self._timeout)
            settings[engine] = receiver_settings(address, self._gpus_each, 0, limit)
        calls = {e: e.call(Engine.join_broadcast, settings[e], timeout=math.inf) for e in settings}
        opens = self._on_ranks(limit, Trainer.open_broadcasts, self._gpus_each, self._timeout)
        joined, failures = await self._together(opens, calls, "join_broadcast")
        self._rank_of |= {engine: ranks[engine] for engine in ranks if engine in joined}
        return fanout.failures | failures

    async def _together(
        self, ranks: Awaitable[list[Dropped]], calls: Mapping[Handle, Awaitable[T]], method: str
    ) -> tuple[dict[Handle, T], Failures]:
        """Each end waits for the other, so the engines' deadline begins when the ranks are done."""
        tasks = {engine: asyncio.ensure_future(call) for engine, call in calls.items()}
        answers: dict[Handle, T] = {}
        failures: Failures = {}

        async def finish(engine: Handle, reason: str | None) -> None:
            try:
                if reason:
                    raise await _why_dropped(engine, tasks[engine], method, reason)
                answers[engine] = await engine.wait(tasks[engine], method, self._timeout)
            except ClusterError as error:
                failures[engine] = error

        try:
            dropped = {name: why for own in await ranks for name, why in own.items()}
            await asyncio.gather(*(finish(engine, dropped.get(engine.name)) for engine in tasks))
        finally:
            for task in tasks.values():
                task.cancel()
            await asyncio.gather(*tasks.values(), return_exceptions=True)
        return answers, failures

    async def _on_ranks(self, timeout: float, method: Method[*Ts, Any], *args: *Ts) -> list[Any]:
        return await asyncio.gather(*(r.call(method, *args, timeout=timeout) for r in self._ranks))

    def _count_miss(self, evidence: Mapping[Handle, Evidence], failures: Failures) -> None:
        living = [error for error in failures.values() if not isinstance(error, ActorDied)]
        self._misses = 0 if evidence else self._misses + bool(living)
        if living and self._misses >= MAX_MISSES:
            raise ClusterError(
                f"{MAX_MISSES} broadcasts in a row reached no engine. In the last, {living[0]}. "
                "Check NCCL_SOCKET_IFNAME, or set train.weight_transfer=objects",
                living[0].details,
            )


async def _why_dropped(
    engine: Handle, call: Awaitable[Any], method: str, reason: str
) -> ClusterError:
    message = f"{engine.name} was dropped in {method}: {reason}"
    try:
        await engine.wait(call, method, LAST_WORD_SECONDS)
    except ActorDied as death:
        return death
    except NoAnswer:
        pass
    except ClusterError as error:
        return ClusterError(f"{message}. {error}", error.details)
    return NoAnswer(message)
