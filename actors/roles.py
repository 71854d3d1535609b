"""Maps each role to its actor class and to the steps that start one."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from dataclasses import replace
from itertools import count
from typing import Any

from actors.cluster.connect import cluster_address
from actors.cluster.layout import Layout
from actors.cluster.placement import actor_options
from actors.engines.duties import Duties
from actors.engines.engine import Engine
from actors.engines.generate_server import GenerateServer
from actors.engines.own_weights import send_adapter, within_reach
from actors.episodes.environment_host import EnvironmentHost
from actors.episodes.parser_worker import ParserWorker
from actors.episodes.replicas import Replicas, States
from actors.episodes.reward_actor import RewardActor
from actors.episodes.sandbox_host import SandboxHost
from actors.episodes.snapshot_keeper import SnapshotKeeper
from actors.episodes.worker import EpisodeWorker
from actors.plan import Plan
from actors.rpc.batching import Channel
from actors.rpc.handle import Handle, Method, Ts
from actors.rpc.registry import Role
from actors.supervision.actor_group import ActorSpec, Supervised
from actors.trainer.recovery import FaultTolerantTrainer

log = logging.getLogger(__name__)

LISTENERS: tuple[Role, ...] = ("episode worker", "reward actor", "environment", "generate server")
"""These roles call other actors, so the driver sends them the list of live ones."""
SANDBOX_CLOSE_SECONDS = 60
SEEDS_PER_STEP = 10_000
SavedReplicas = dict[str, list[States]]
"""For each role, what its actors last saved. A new actor starts from one of these."""


class Roles:
    def __init__(
        self,
        plan: Plan,
        trainer: FaultTolerantTrainer | None,
        saved: set[str],
        version: int,
        replicas: SavedReplicas | None = None,
    ) -> None:
        self._plan, self._trainer, self._saved_episodes = plan, trainer, saved
        # No engine repeats the random numbers of another, nor those of the run's earlier steps.
        self._seeds = count(plan.seed + version * SEEDS_PER_STEP)
        self._replicas = {} if replicas is None else replicas
        self._notices: set[str] = set()

    def spec(self, role: Role, layout: Layout) -> ActorSpec:
        plan, start = self._plan, self._start
        kinds: dict[Role, tuple[type[Supervised], Callable[[Handle], Awaitable[None]]]] = {
            "engine": (Engine, self._start_engine),
            "teacher": (Engine, self._start_teacher),
            "sandbox pool": (SandboxHost, lambda pool: self._start_pool(pool, layout)),
            "parser worker": (ParserWorker, lambda new: start(new, ParserWorker.start, plan)),
            "reward actor": (RewardActor, lambda new: self._start_replicas(role, new)),
            "episode worker": (EpisodeWorker, self._start_worker),
            "environment": (EnvironmentHost, lambda new: self._start_replicas(role, new)),
            "snapshot keeper": (SnapshotKeeper, self._start_keeper),
            "generate server": (GenerateServer, lambda new: start(new, GenerateServer.start, plan)),
        }
        actor_class, starter = kinds[role]
        options = actor_options(layout.demand, role if actor_class is Engine else "episodes")
        if plan.overlay and actor_class is not Engine:
            own = plan.overlay.runtime_env(is_embedded=cluster_address(plan.cluster) is None)
            variables = options["runtime_env"]["env_vars"] | own.get("env_vars", {})
            options["runtime_env"] = own | {"env_vars": variables}
        has_sandboxes = role in ("sandbox pool", "environment")
        seconds = SANDBOX_CLOSE_SECONDS if has_sandboxes else ActorSpec.close_seconds
        ping = Engine.ping if actor_class is Engine else None
        return ActorSpec(role, actor_class, options, starter, seconds, role == "environment", ping)

    async def _start(self, actor: Handle, method: Method[*Ts, Any], *args: *Ts) -> Any:
        return await actor.call(method, *args, timeout=self._plan.cluster.start_timeout)

    async def _start_engine(self, engine: Handle) -> None:
        plan, seed = self._plan, next(self._seeds) % 2**31
        alone = plan.takes_turns and plan.engine.replicas == 1
        assert plan.model
        duties, turns = Duties.of(plan), self._trainer and self._trainer.turns
        if plan.own_weights:
            duties = replace(duties, own_weights=await within_reach(plan.own_weights, engine))
        async with turns.starting(engine) if turns else nullcontext():
            await self._start(engine, Engine.start, plan.engine, plan.model, seed, alone, duties)
        if plan.own_weights and plan.own_weights.adapter:
            await send_adapter(plan.own_weights.adapter[0], engine, plan.cluster.start_timeout)
        if self._trainer:
            await self._trainer.sync_new_engine(engine)

    async def _start_teacher(self, actor: Handle) -> None:
        """The trainer is never told of it, and so sends it no weights."""
        teacher, context = self._plan.teacher, self._plan.engine.context_length
        assert teacher and context
        config = teacher.engine.model_copy(update={"context_length": context + 1})
        duties = Duties(own_weights=await within_reach(teacher.weights, actor))
        await self._start(actor, Engine.start, config, teacher.model, 0, False, duties)

    async def _start_replicas(self, role: Role, actor: Handle) -> None:
        await self._start(actor, Replicas.start, self._plan)
        if states := self._replicas.get(role):
            own = states[int(actor.name.rpartition(" ")[2]) % len(states)]
            await self._start(actor, Replicas.load_states, own)

    async def _start_pool(self, pool: Handle, layout: Layout) -> None:
        pools_on_node = layout.wanted("sandbox pool").get(pool.node, 1)
        pool.capacity = max(1, self._plan.sandbox.max_per_node // pools_on_node)
        for notice in await self._start(pool, SandboxHost.start, self._plan, pool.capacity):
            if notice not in self._notices:
                self._notices.add(notice)
                log.warning(notice)

    async def _start_worker(self, worker: Handle) -> None:
        await self._start(worker, EpisodeWorker.start, self._plan, worker.name)
        worker.channel = Channel(worker.ray_actor)

    async def _start_keeper(self, keeper: Handle) -> None:
        assert self._plan.snapshots
        saved = await self._start(keeper, SnapshotKeeper.start, self._plan.snapshots.url)
        self._saved_episodes.update(saved)
