"""Maps each role to its actor class and to the steps that start one."""

import logging
from itertools import count
from typing import Any

from actors.cluster.layout import Layout
from actors.cluster.placement import actor_options
from actors.engines.engine import Engine
from actors.engines.generate_server import GenerateServer
from actors.episodes.environment_host import EnvironmentHost
from actors.episodes.parser_worker import ParserWorker
from actors.episodes.reward_actor import RewardActor
from actors.episodes.sandbox_host import SandboxHost
from actors.episodes.snapshot_keeper import SnapshotKeeper
from actors.episodes.worker import EpisodeWorker
from actors.plan import Plan
from actors.rpc.batching import Channel
from actors.rpc.handle import Handle
from actors.rpc.registry import Role
from actors.supervision.actor_group import ActorSpec
from actors.trainer.recovery import FaultTolerantTrainer

log = logging.getLogger(__name__)

LISTENERS: tuple[Role, ...] = ("episode worker", "reward actor", "environment", "generate server")
"""These roles call other actors, so the driver sends them the list of live ones."""
SANDBOX_CLOSE_SECONDS = 60
SEEDS_PER_STEP = 10_000


class Roles:
    def __init__(
        self, plan: Plan, trainer: FaultTolerantTrainer, saved_episodes: set[str], version: int
    ) -> None:
        self._plan, self._trainer, self._saved_episodes = plan, trainer, saved_episodes
        # No engine repeats the random numbers of another, nor those of the run's earlier steps.
        self._seeds = count(plan.seed + version * SEEDS_PER_STEP)
        self._notices: set[str] = set()

    def spec(self, role: Role, layout: Layout) -> ActorSpec:
        plan, slow = self._plan, SANDBOX_CLOSE_SECONDS
        particulars: dict[Role, tuple[Any, ...]] = {
            "engine": (Engine, self._start_engine),
            "sandbox pool": (SandboxHost, lambda pool: self._start_pool(pool, layout), slow),
            "parser worker": (ParserWorker, lambda actor: self._start(actor, plan)),
            "reward actor": (RewardActor, lambda actor: self._start(actor, plan)),
            "episode worker": (EpisodeWorker, self._start_worker),
            "environment": (EnvironmentHost, lambda actor: self._start(actor, plan), slow, True),
            "snapshot keeper": (SnapshotKeeper, self._start_keeper),
            "generate server": (GenerateServer, lambda actor: self._start(actor, plan)),
        }
        actor_class, *rest = particulars[role]
        return ActorSpec(role, actor_class, actor_options(layout.demand), *rest)

    async def _start(self, actor: Handle, *args: Any) -> Any:
        return await actor.call("start", *args, timeout=self._plan.cluster.start_timeout)

    async def _start_engine(self, engine: Handle) -> None:
        plan, seed = self._plan, next(self._seeds) % 2**31
        alone = plan.takes_turns and plan.engine.replicas == 1
        await self._start(engine, plan.engine, plan.model, seed, alone)
        await self._trainer.sync_new_engine(engine)

    async def _start_pool(self, pool: Handle, layout: Layout) -> None:
        pools_on_node = layout.wanted("sandbox pool").get(pool.node, 1)
        pool.capacity = max(1, self._plan.sandbox.max_per_node // pools_on_node)
        for notice in await self._start(pool, self._plan, pool.capacity):
            if notice not in self._notices:
                self._notices.add(notice)
                log.warning(notice)

    async def _start_worker(self, worker: Handle) -> None:
        await self._start(worker, self._plan, worker.name)
        worker.channel = Channel(worker.ray_actor)

    async def _start_keeper(self, keeper: Handle) -> None:
        assert self._plan.snapshots
        self._saved_episodes.update(await self._start(keeper, self._plan.snapshots.url))
