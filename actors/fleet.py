"""Starts a run's actors side by side, and ends every one of them when the run ends."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from itertools import chain
from typing import Any

import ray

from actors.calls import Peer
from actors.dispatcher import Dispatcher
from actors.engines.engine import Engine
from actors.episode_worker import EpisodeWorker
from actors.parser_worker import ParserWorker
from actors.placement import demands, place
from actors.plan import Plan
from actors.reward_actor import RewardActor
from actors.sandbox_host import SandboxHost
from actors.trainer import Trainer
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
        cluster = plan.cluster
        self._engines = self._spawn(Engine, "engine", plan.engine.replicas, on="engine")
        (trainer,) = self._spawn(Trainer, "trainer", 1, on="trainer")
        self._pools = self._spawn(SandboxHost, "sandbox pool", plan.sandbox.pools)
        self._parsers = self._spawn(ParserWorker, "parser worker", cluster.parser_workers)
        self._rewards = self._spawn(RewardActor, "reward actor", cluster.reward_actors)
        self._workers = self._spawn(EpisodeWorker, "episode worker", cluster.episode_workers)
        self.trainer = TrainerClient(trainer, self._engines)
        self.dispatcher = Dispatcher(
            self._workers, self._pools, len(self._engines), episode_timeout
        )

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
            *(self._start(peer, plan) for peer in self._parsers + self._rewards),
            *(self._start(worker, plan, *others) for worker in self._workers),
        )

    async def nodes(self) -> dict[str, str]:
        """The address of each actor's node, by the actor's name."""
        addresses = {node["NodeID"]: node["NodeManagerAddress"] for node in ray.nodes()}
        node_ids = await asyncio.gather(*map(self._node_id, self._peers))
        return {p.name: addresses[node] for p, node in zip(self._peers, node_ids, strict=True)}

    async def close(self) -> None:
        async def end(peer: Peer) -> None:
            seconds = SANDBOX_CLOSE_SECONDS if peer in self._pools else CLOSE_SECONDS
            try:
                await peer.call("close", timeout=seconds)
            finally:
                ray.kill(peer.handle)

        # Workers first, so that nothing leases a sandbox while the pools empty.
        others = [peer for peer in self._peers if peer not in self._workers]
        for peers in (self._workers, others):
            await asyncio.gather(*map(end, peers), return_exceptions=True)

    def _spawn(self, actor: type, name: str, count: int, on: str = "sandbox") -> list[Peer]:
        options = demands(self.plan)[on].actor_options()
        if asyncio.iscoroutinefunction(actor.close):
            options["max_concurrency"] = MAX_CALLS_IN_FLIGHT
        remote = ray.remote(actor).options(**options)
        timeout = self.plan.cluster.call_timeout
        peers = [Peer(f"{name} {index}", remote.remote(), timeout) for index in range(count)]
        self._peers += peers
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
        yield fleet
    finally:
        await fleet.close()
