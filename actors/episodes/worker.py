"""Runs many episodes at once. Whatever happens to one of them is returned as its outcome."""

import asyncio
from functools import partial
from pathlib import Path

import ray

from actors.episodes.episode import EpisodeRunner, Migrated, OwnAgent, WorkerContext
from actors.episodes.model_client import ModelClient
from actors.episodes.request import EpisodeRequest
from actors.episodes.snapshots import Snapshots
from actors.episodes.stage_clock import StageClocks
from actors.plan import Plan, set_up_env
from actors.rpc.batching import TakesBatches
from actors.rpc.registry import Registry, Subscriber
from actors.rpc.status import Status
from actors.worker_process import scratch_folder
from environments.agent_loop import AgentResult
from environments.endpoint import EndpointServer
from environments.episode.agents import RecordingServer, run_own_agent
from environments.episode.env import Env
from environments.episode.forks import Fork, Forked
from environments.episode.policy_time import Deadline, below
from environments.outcome import EpisodeLost, Lost, Outcome, Scored
from environments.task import Task
from environments.token_arrays import as_array
from sandboxes.interface import SandboxError


class EpisodeWorker(TakesBatches, Subscriber):
    def __init__(self) -> None:
        super().__init__()
        self._folder = scratch_folder("episodes")
        self._endpoints: EndpointServer | None = None
        self._clocks = StageClocks()

    async def start(self, plan: Plan, name: str) -> None:
        node = ray.get_runtime_context().get_node_id()
        self._registry = registry = Registry(plan.cluster.start_timeout)
        model = ModelClient(plan, Path(self._folder.name), registry, node)
        replicas = await _replicas(plan, model)
        steering = {i: env for i, env in replicas.items() if plan.envs[i].has_turn_hook}
        own_agents: dict[int, OwnAgent] = {
            i: partial(self._run_own, env) for i, env in replicas.items() if i not in steering
        }
        if own_agents:
            self._endpoints = EndpointServer()
            await self._endpoints.start()
        snapshots = Snapshots(plan.snapshots, registry) if plan.snapshots else None
        self._context = WorkerContext(name, plan, registry, model, own_agents, snapshots, steering)

    async def run_episode(self, request: EpisodeRequest) -> Outcome | Fork | None:
        """Returns None if the episode saved a snapshot and must resume on another node."""
        own = Deadline(request.seconds, "rollout.episode_timeout")
        sandboxes = Deadline.of_sandboxes(self._context.plan.sandbox)
        with self._clocks.episode() as clock, below(own, sandboxes):
            try:
                async with asyncio.timeout(request.seconds) as deadline:
                    outcome = await EpisodeRunner(self._context, request, clock).run()
                if isinstance(outcome, Scored) and self._context.plan.trains:
                    return outcome.converted(as_array)
                return outcome
            except Migrated:
                return None
            except Forked as forked:
                return forked.fork
            except EpisodeLost as error:
                return error.lost
            except Exception as error:
                if deadline.expired():
                    limit = f"rollout.episode_timeout={request.seconds:g} s"
                    return Lost("worker", f"the episode was in its {clock.stage} stage at {limit}")
                return Lost.to(error, "sandbox" if isinstance(error, SandboxError) else "agent")

    async def status(self) -> Status:
        return Status(len(self._clocks), waits=self._clocks.waits())

    async def close(self) -> None:
        self._folder.cleanup()
        if self._endpoints:
            await self._endpoints.close()

    async def _run_own(
        self, env: Env, task: Task, server: RecordingServer, task_id: str
    ) -> AgentResult:
        assert self._endpoints
        return await run_own_agent(env, task, server, task_id, self._endpoints)


async def _replicas(plan: Plan, model: ModelClient) -> dict[int, Env]:
    """Those of the environments whose own code runs during an episode."""
    wanted = {i: env for i, env in enumerate(plan.envs) if env.has_own_agent or env.has_turn_hook}
    if not wanted:
        return {}
    from environments.models.manager import Models

    # A simulated user may be the policy itself. Its replies there are not trained on.
    models = Models(model.open_episode)
    return {
        i: await set_up_env(
            env.source,
            model.model_folder,
            plan.seed,
            models if env.has_turn_hook else None,
        )
        for i, env in wanted.items()
    }
