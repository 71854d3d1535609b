"""Places the trainer's ranks, and watches them."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import ray
from ray.util.scheduling_strategies import (
    NodeAffinitySchedulingStrategy,
    PlacementGroupSchedulingStrategy,
)

from actors.cluster.connect import LEAVES_GPUS_VISIBLE, WORKER_VARIABLES
from actors.cluster.placement import actor_options, demands
from actors.plan import Plan
from actors.rpc.handle import ActorDied, ClusterError, Handle, NoAnswer, T
from actors.rpc.remote_class import remote_class
from actors.trainer.actor import Trainer
from actors.trainer.turns import Turns
from environments.episode.user_code import cancel

log = logging.getLogger(__name__)

TOKEN_BYTES = 2**20
"""Ray refuses an empty bundle, and a rank on a CPU asks for nothing else."""
CLOSE_SECONDS = 3
SIDE_THREAD = "_ray_system"
"""Ray's own concurrency group. Declaring one would move training off the main thread."""


class RankProcesses:
    """The ranks' actors, wherever a subclass puts them."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._cluster = plan, plan.cluster
        self._options = actor_options(demands(plan)["trainer"], "trainer")
        self._passes: dict[Handle, int] = {}
        self._watches: list[asyncio.Task[None]] = []
        self._creators: list[Callable[[], Any]] = []
        self.ranks: list[Handle] = []

    async def gpus_taken(self) -> dict[str, float]:
        """Returns the GPUs that the ranks take from each node."""
        return {}

    async def wait_until_alive(self) -> None:
        timeout, pairs = self._cluster.start_timeout, zip(self.ranks, self._creators, strict=True)
        await asyncio.gather(*(rank.wait_until_alive(create, timeout) for rank, create in pairs))
        for rank in self.ranks:
            # A stream, started now, since Ray hands a rank no new call while it is in a step.
            method = getattr(rank.ray_actor, Trainer.heartbeats.__name__)
            beats = method.options(concurrency_group=SIDE_THREAD).remote()
            self._watches.append(asyncio.create_task(self._watch(rank, beats)))

    def _add_rank(self, **options: Any) -> None:
        create = remote_class(Trainer).options(**self._options | options).remote
        self._creators.append(create)
        name = f"trainer {len(self.ranks)}"
        self.ranks.append(Handle(name, create(), self._cluster.call_timeout))

    async def while_progressing(self, step: asyncio.Future[T]) -> T:
        """A step may take any time, as long as some rank keeps starting micro-batches."""
        seconds = self._cluster.call_timeout
        try:
            while not step.done():
                before = dict(self._passes)
                await asyncio.wait([step], timeout=seconds)
                if not step.done() and self._passes == before:
                    limit = f"cluster.call_timeout={seconds:g} s"
                    raise NoAnswer(f"the trainer finished no micro-batch in {limit}")
            return step.result()
        finally:
            step.cancel()

    async def _watch(self, rank: Handle, beats: Any) -> None:
        """Kills a rank that has frozen, so that whatever waits for it sees a death."""
        seconds, misses = self._cluster.silence_timeout, 0

        async def next_beat() -> int:
            return await (await anext(beats))

        with suppress(ActorDied, StopAsyncIteration):
            # In two halves, since one can run out while the driver itself is held up.
            while misses < 2:
                try:
                    self._passes[rank] = await rank.wait(next_beat(), "heartbeats", seconds / 2)
                    misses = 0
                except NoAnswer:
                    misses += 1
            log.warning(f"{rank.name} stopped responding for {seconds:g} s.")
            ray.kill(rank.ray_actor)

    async def close(self) -> None:
        async def close(rank: Handle) -> None:
            with suppress(ClusterError):
                await rank.call(Trainer.close, timeout=CLOSE_SECONDS)
            ray.kill(rank.ray_actor)

        await cancel(self._watches)
        await asyncio.gather(*map(close, self.ranks))


class RankGroup(RankProcesses):
    """On GPUs of their own: all or none, and on as few nodes as hold them."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        count, self._demand = plan.train.ranks, demands(plan)["trainer"]
        bundle = {"memory": TOKEN_BYTES, **self._demand.bundle()}
        self._group = ray.util.placement_group([bundle] * count, strategy="PACK")
        for index in range(count):
            in_group = PlacementGroupSchedulingStrategy(self._group, index)
            self._add_rank(memory=TOKEN_BYTES, scheduling_strategy=in_group)

    async def gpus_taken(self) -> dict[str, float]:
        """Waits until Ray has placed every rank."""
        deadline = asyncio.get_running_loop().time() + self._cluster.start_timeout
        while (table := ray.util.placement_group_table(self._group))["state"] != "CREATED":
            if asyncio.get_running_loop().time() > deadline:
                need = f", each with {self._demand}" if str(self._demand) else ""
                raise ClusterError(f"the cluster has no capacity for {len(self.ranks)} ranks{need}")
            await asyncio.sleep(0.05)
        taken: dict[str, float] = defaultdict(float)
        for node in table["bundles_to_node_id"].values():
            taken[node] += self._demand.gpus
        return taken

    async def wait_until_alive(self) -> None:
        await self.gpus_taken()
        await super().wait_until_alive()

    async def close(self) -> None:
        await super().close()
        ray.util.remove_placement_group(self._group)


class BorrowingRanks(RankProcesses):
    """On the engines' GPUs. They ask Ray for none."""

    def __init__(self, plan: Plan, turns: Turns) -> None:
        super().__init__(plan)
        self._turns = turns

    async def wait_until_alive(self) -> None:
        for seat in await self._turns.seats(self._plan.train.ranks):
            variables = dict(WORKER_VARIABLES)
            if seat.gpu:
                variables |= {"CUDA_VISIBLE_DEVICES": seat.gpu} | LEAVES_GPUS_VISIBLE
            on_node = NodeAffinitySchedulingStrategy(seat.node, soft=False)
            self._add_rank(runtime_env={"env_vars": variables}, scheduling_strategy=on_node)
        await super().wait_until_alive()
