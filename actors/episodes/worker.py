"""Plays many episodes at once. Whatever happens to one of them comes back as its outcome."""

import asyncio
import pickle
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import ray

from actors.episodes.episode import Episode, HandedOver, OwnAgent, Workplace
from actors.episodes.model_client import Policy
from actors.episodes.request import Order
from actors.episodes.snapshots import Snapshots
from actors.episodes.stage_clock import StageClocks
from actors.plan import Plan, set_up_env
from actors.rpc.batching import TakesBatches
from actors.rpc.registry import Directory, Listing
from actors.rpc.status import Status
from actors.worker_process import scratch_folder
from environments.agent_loop import AgentResult
from environments.endpoint import EndpointServer
from environments.episode.agents import run_own_agent
from environments.outcome import EpisodeLost, Lost, Outcome
from environments.task import Task
from sandboxes.interface import SandboxError


class EpisodeWorker(TakesBatches):
    def __init__(self) -> None:
        super().__init__()
        self._folder = scratch_folder("episodes")
        self._endpoints: EndpointServer | None = None
        self._clocks = StageClocks()

    async def start(self, plan: Plan, name: str) -> None:
        node = ray.get_runtime_context().get_node_id()
        directory = Directory(plan.cluster.start_timeout)
        policy = Policy(plan, Path(self._folder.name), directory, node)
        own_agents: dict[int, OwnAgent] = {
            index: partial(
                self._play_own, await set_up_env(env.source, policy.model_folder, plan.seed)
            )
            for index, env in enumerate(plan.envs)
            if env.has_own_agent
        }
        if own_agents:
            self._endpoints = EndpointServer()
            await self._endpoints.start()
        snapshots = Snapshots(plan.snapshots, directory) if plan.snapshots else None
        self._place = Workplace(name, node, plan, directory, policy, own_agents, snapshots)

    async def meet(self, listing: Listing) -> None:
        self._place.directory.update(listing)

    async def play(self, order: Order) -> Outcome | None:
        """None when it has handed the episode over."""
        with self._clocks.episode() as clock:
            try:
                async with asyncio.timeout(order.seconds) as deadline:
                    return await Episode(self._place, order, clock).play()
            except HandedOver:
                return None
            except EpisodeLost as error:
                return error.lost
            except Exception as error:
                if deadline.expired():
                    limit = f"rollout.episode_timeout={order.seconds:g} s"
                    return Lost("worker", f"the episode was in its {clock.stage} stage at {limit}")
                return Lost.to(error, "sandbox" if isinstance(error, SandboxError) else "agent")

    async def status(self) -> Status:
        return Status(len(self._clocks), waits=self._clocks.waits())

    async def close(self) -> None:
        self._folder.cleanup()
        if self._endpoints:
            await self._endpoints.close()

    async def _play_own(self, env: Any, task: Task, server: Any, task_id: str) -> AgentResult:
        assert self._endpoints
        task = replace(task, item=pickle.loads(task.item))
        return await run_own_agent(env, task, server, task_id, self._endpoints)
