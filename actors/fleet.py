"""Starts a run's actors side by side, and ends every one of them when the run ends."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from itertools import chain
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from actors.calls import Peer
from actors.config import RunApiConfig
from actors.dispatcher import Dispatcher
from actors.engines.engine import Engine
from actors.environment_host import EnvironmentHost
from actors.episode_worker import EpisodeWorker
from actors.generate_server import GenerateServer
from actors.parser_worker import ParserWorker
from actors.placement import demands, place
from actors.plan import Plan
from actors.rank_group import RankGroup
from actors.replicas import Report
from actors.reward_actor import RewardActor
from actors.sandbox_host import SandboxHost
from actors.trainer_client import TrainerClient

log = logging.getLogger(__name__)

CLOSE_SECONDS = 3
SANDBOX_CLOSE_SECONDS = 60
MAX_CALLS_IN_FLIGHT = 100_000
"""Far above Ray's default for async actors. The scheduler is what bounds the work."""


class Fleet:
    def __init__(self, plan: Plan, episode_timeout: float) -> None:
        self.plan = plan
        self._peers: list[Peer] = []
        self._unborn: list[tuple[Peer, Any]] = []
        cluster = plan.cluster
        self._engines: list[Peer] = []
        self._ranks: RankGroup | None = None
        self.trainer: Any = None
        if not plan.engine.is_outside:
            self._engines = self._spawn(Engine, "engine", plan.engine.replicas, on="engine")
        if plan.engine.backend == "tinker":
            from actors.tinker_trainer import TinkerTrainer

            self.trainer = TinkerTrainer(self._engines, plan.trains)
        elif self._engines:
            self._ranks = RankGroup(plan)
            self._peers += self._ranks.peers
            self._unborn += zip(self._ranks.peers, self._ranks.creators, strict=True)
            self.trainer = TrainerClient(self._ranks.peers, self._engines)
        plays = not all(env.collects and env.evaluates for env in plan.envs)
        hosts = any(env.collects or env.evaluates for env in plan.envs)
        parses = plays and plan.model is not None
        self._pools = self._spawn(SandboxHost, "sandbox pool", plays * plan.sandbox.pools)
        self._parsers = self._spawn(ParserWorker, "parser worker", parses * cluster.parser_workers)
        self._rewards = self._spawn(RewardActor, "reward actor", plays * cluster.reward_actors)
        self._workers = self._spawn(
            EpisodeWorker, "episode worker", plays * cluster.episode_workers
        )
        self._hosts = self._spawn(EnvironmentHost, "environment", hosts * cluster.episode_workers)
        self.dispatcher = Dispatcher(
            self._workers, self._pools, self._hosts, len(self._engines) or 1, episode_timeout
        )

    async def await_births(self) -> None:
        unborn, self._unborn = self._unborn, []
        timeout = self.plan.cluster.start_timeout
        await asyncio.gather(*(peer.await_birth(create, timeout) for peer, create in unborn))

    async def start_rollout_actors(self) -> None:
        """All but the trainer. The engines then wait for their first weights."""
        plan = self.plan
        others = (self._engines, self._pools, self._parsers, self._rewards)
        await asyncio.gather(
            self._start_pools(),
            *(
                self._start(engine, plan.engine, plan.model, plan.seed + index)
                for index, engine in enumerate(self._engines)
            ),
            *(self._start(parser, plan) for parser in self._parsers),
            *(self._start(peer, plan, self._engines) for peer in self._rewards + self._hosts),
            *(self._start(worker, plan, *others) for worker in self._workers),
        )

    async def serve_generate(self, config: RunApiConfig) -> None:
        """On the driver's node, whose address the user knows."""
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        (server,) = self._spawn(
            GenerateServer, "generate server", 1, resources={}, scheduling_strategy=here
        )
        await self.await_births()
        await self._start(server, self.plan, self._engines, config)

    async def reports(self) -> list[Report]:
        """What each replica's `wandb_log` says of its work since the last call."""
        answers = await asyncio.gather(*(p.call("report") for p in self._rewards + self._hosts))
        return list(chain.from_iterable(answers))

    async def nodes(self) -> dict[str, str]:
        """The address of each actor's node, by the actor's name."""
        addresses = {node["NodeID"]: node["NodeManagerAddress"] for node in ray.nodes()}
        node_ids = await asyncio.gather(*map(self._node_id, self._peers))
        return {p.name: addresses[node] for p, node in zip(self._peers, node_ids, strict=True)}

    async def end_trainer(self) -> None:
        """Frees its memory, in a job that only needed the weights."""
        ranks, self._ranks = self._ranks, None
        if ranks:
            await self._end(ranks.peers)
            ranks.release()

    async def close(self) -> None:
        # Workers first, so that nothing leases a sandbox while the pools empty.
        await self._end(self._workers)
        await self._end(self._peers)
        if self._ranks:
            self._ranks.release()

    async def _end(self, peers: list[Peer]) -> None:
        async def end(peer: Peer) -> None:
            seconds = SANDBOX_CLOSE_SECONDS if peer in self._pools + self._hosts else CLOSE_SECONDS
            try:
                await peer.call("close", timeout=seconds)
            finally:
                ray.kill(peer.handle)

        self._peers = [peer for peer in self._peers if peer not in peers]
        await asyncio.gather(*map(end, peers), return_exceptions=True)

    def _spawn(
        self, actor: Any, name: str, count: int, on: str = "sandbox", **options: Any
    ) -> list[Peer]:
        options = demands(self.plan)[on].actor_options() | options
        if asyncio.iscoroutinefunction(actor.close):
            options["max_concurrency"] = MAX_CALLS_IN_FLIGHT
        remote = ray.remote(actor).options(**options)
        timeout = self.plan.cluster.call_timeout
        peers = [Peer(f"{name} {index}", remote.remote(), timeout) for index in range(count)]
        self._peers += peers
        self._unborn += [(peer, remote.remote) for peer in peers]
        return peers

    async def _start(self, peer: Peer, *args: Any) -> Any:
        return await peer.call("start", *args, timeout=self.plan.cluster.start_timeout)

    async def _start_pools(self) -> None:
        nodes = await asyncio.gather(*map(self._node_id, self._pools))
        pools_on = Counter(nodes)
        shares = [max(1, self.plan.sandbox.max_per_node // pools_on[node]) for node in nodes]
        starts = map(self._start, self._pools, [self.plan] * len(nodes), shares)
        for notice in dict.fromkeys(chain.from_iterable(await asyncio.gather(*starts))):
            log.warning(notice)

    async def _node_id(self, peer: Peer) -> str:
        answer = peer.handle.__ray_call__.remote(lambda _: ray.get_runtime_context().get_node_id())
        return await peer.wait(answer, "start", self.plan.cluster.start_timeout)


@asynccontextmanager
async def launch(plan: Plan, episode_timeout: float) -> AsyncIterator[Fleet]:
    fleet = Fleet(await place(plan), episode_timeout)
    try:
        await fleet.await_births()
        yield fleet
    finally:
        await fleet.close()
