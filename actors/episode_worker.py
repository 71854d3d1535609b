"""Plays whole episodes: leases a sandbox, runs the turns, and has the result scored.

`play` always returns an outcome, and the sandbox is released whichever it is.
"""

import itertools
import pickle
import uuid
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from actors.calls import Peer, loses_episode
from actors.node import scratch_folder
from actors.plan import Plan, set_up_env
from actors.policy import Policy
from actors.sandbox_host import RemoteWorkspace
from environments.agent_loop import AgentResult
from environments.agents import play_agent_loop, play_own_agent
from environments.endpoint import EndpointServer
from environments.outcome import EpisodeLost, Lost, Outcome, Scored
from environments.task import Task
from sandboxes.interface import SandboxError


class EpisodeWorker:
    def __init__(self) -> None:
        self._folder = scratch_folder("episodes")
        self._endpoints: EndpointServer | None = None

    async def start(
        self,
        plan: Plan,
        engines: Sequence[Peer],
        pools: Sequence[Peer],
        parsers: Sequence[Peer],
        rewards: Sequence[Peer],
    ) -> None:
        self._plan, self._pools, self._rewards = plan, pools, itertools.cycle(rewards)
        self._policy = policy = Policy(plan, Path(self._folder.name), engines, parsers)
        self._envs_with_agents = {
            index: await set_up_env(env.source, policy.model_folder, plan.seed)
            for index, env in enumerate(plan.envs)
            if env.has_own_agent
        }
        if self._envs_with_agents:
            self._endpoints = EndpointServer()
            await self._endpoints.start()

    async def play(self, task: Task, group_id: str, engine: int, pool: int) -> Outcome:
        """The task's item is still pickled, so that its class need not be importable here."""
        workspace = RemoteWorkspace(self._pools[pool], uuid.uuid4().hex)
        try:
            async with workspace.leased(task, group_id, self._plan.sandbox.lease_seconds):
                with workspace.attached():
                    result = await self._run_turns(task, engine, workspace.task_id)
                reward = await self._score(task, result, workspace)
        except EpisodeLost as error:
            return error.lost
        except Exception as error:
            return Lost.to(error, "sandbox" if isinstance(error, SandboxError) else "agent")
        return reward if isinstance(reward, Lost) else Scored.of(result, reward, task.temperature)

    async def close(self) -> None:
        self._folder.cleanup()
        if self._endpoints:
            await self._endpoints.close()

    async def _run_turns(self, task: Task, engine: int, task_id: str) -> AgentResult:
        server = self._policy.open_episode(engine)
        if (env := self._envs_with_agents.get(task.env)) is None:
            return await play_agent_loop(task, server, task_id)
        assert self._endpoints
        task = replace(task, item=pickle.loads(task.item))
        return await play_own_agent(env, task, server, task_id, self._endpoints)

    async def _score(self, task: Task, result: AgentResult, workspace: RemoteWorkspace) -> Any:
        actor = next(self._rewards)
        timeout = self._plan.envs[task.env].reward_timeout + actor.timeout
        with loses_episode("worker"):
            reward, result.info = await actor.call(
                "score", task.env, task.item, result, workspace, timeout=timeout
            )
        return reward
