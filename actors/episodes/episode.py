"""One try at an episode: it leases a sandbox, runs the turns, and has the result scored.

The sandbox is released however it ends.
"""

import random
import uuid
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from typing import Any

from actors.episodes.model_client import Policy
from actors.episodes.request import Order
from actors.episodes.sandbox_host import RemoteWorkspace
from actors.episodes.snapshots import Pace, Snapshots
from actors.episodes.stage_clock import EpisodeClock
from actors.plan import Plan
from actors.rpc.handle import Peer, loses_episode
from actors.rpc.registry import Directory
from environments.agent_loop import AgentResult
from environments.episode.agents import run_agent_loop
from environments.episode.snapshot import Snapshot
from environments.outcome import Lost, Outcome, Scored
from environments.task import Task
from sandboxes.interface import BadState

OwnAgent = Callable[[Task, Any, str], Awaitable[AgentResult]]


class HandedOver(Exception):
    """The episode has saved a snapshot, and should go on from it on another node."""


@dataclass(frozen=True)
class Workplace:
    """What the episodes of one worker share."""

    name: str
    node: str
    plan: Plan
    directory: Directory
    policy: Policy
    own_agents: dict[int, OwnAgent]
    snapshots: Snapshots | None


class Episode:
    def __init__(self, place: Workplace, order: Order, clock: EpisodeClock) -> None:
        self._place, self._order, self._clock = place, order, clock
        self._own_agent = place.own_agents.get(order.task.env)
        # An outside agent's own state cannot be saved.
        self._snapshots = None if self._own_agent else place.snapshots
        self._has_snapshot = False

    async def play(self) -> Outcome:
        self._clock.enter("sandbox")
        saved = await self._snapshots.load(self._order) if self._snapshots else None
        if isinstance(saved, Scored):
            return replace(saved, resumed=True)
        with loses_episode("sandbox"):
            pool = await self._place.directory.find(self._order.pool)
        try:
            return await self._play_from(saved, pool)
        except BadState:
            return await self._play_from(None, pool)

    async def _play_from(self, saved: Snapshot | None, pool: Peer) -> Outcome:
        place, order, clock = self._place, self._order, self._clock
        self._workspace = workspace = RemoteWorkspace(pool, uuid.uuid4().hex, clock.enter)
        cut = {"top_p": order.task.top_p, "top_k": order.task.top_k}
        self._server = place.policy.open_episode(order.engine, order.group_id, clock.enter, **cut)
        state, seconds = saved.sandbox if saved else None, place.plan.sandbox.lease_seconds
        async with workspace.leased(order.task, order.group_id, place.name, state, seconds):
            with workspace.attached():
                result = await self._run_turns(saved)
            clock.enter("reward")
            reward = await self._score(result)
            clock.enter(None)
            if isinstance(reward, Lost):
                return reward
            scored = Scored.of(result, reward, order.task.temperature)
            scored = replace(scored, timing=clock.timing, resumed=saved is not None)
            if self._snapshots and self._has_snapshot:
                await self._snapshots.store(order, scored)
        return scored

    async def _run_turns(self, saved: Snapshot | None) -> AgentResult:
        task, task_id = self._order.task, self._workspace.task_id
        server = _ClockedServer(self._server, self._clock)
        if self._own_agent:
            return await self._own_agent(task, server, task_id)
        if self._snapshots is None:
            return await run_agent_loop(task, server, task_id)
        self._pace = Pace(self._snapshots, saved.result.turns_used if saved else 0)
        if saved:
            self._has_snapshot, self._clock.timing = True, saved.timing
            if saved.threads:
                self._server.restore(saved.threads)
            if task.time_limit:
                played = sum(span[2] for span in saved.timing.spans if span[0] != "sandbox")
                task = replace(task, time_limit=max(task.time_limit - played, 1e-9))
        return await run_agent_loop(
            task, server, task_id, saved.result if saved else None, self._after_turn
        )

    async def _after_turn(self, result: AgentResult) -> None:
        worker = self._place.directory.get(self._place.name)
        leaving = self._workspace.host.leaving or bool(worker and worker.leaving)
        if leaving or self._pace.is_due(result.turns_used):
            self._clock.enter("snapshot")
            if await self._pace.timed(result.turns_used, lambda: self._save(result)) and leaving:
                raise HandedOver

    async def _save(self, result: AgentResult) -> bool:
        assert self._snapshots
        if (sandbox := await self._workspace.save(self._snapshots.plan.max_bytes)) is None:
            return False
        threads = self._server.save() if hasattr(self._server, "save") else []
        snapshot = Snapshot(result, threads, self._clock.timing, sandbox)
        stored = await self._snapshots.store(self._order, snapshot)
        self._has_snapshot |= stored
        return stored

    async def _score(self, result: AgentResult) -> float | Lost:
        """A reward that was cut short may have changed the sandbox, so none is asked twice."""
        task, workspace = self._order.task, self._workspace
        with loses_episode("worker"):
            nearby = await self._place.directory.wait_for("reward actor", workspace.host.node)
            actor = random.choice(nearby)
            timeout = self._place.plan.envs[task.env].reward_timeout + actor.timeout
            sandbox = workspace.host.name, workspace.task_id
            reward, result.info, result.reward_parts = await actor.call(
                "score", task.env, task.item, result, *sandbox, timeout=timeout
            )
        return reward


class _ClockedServer:
    def __init__(self, server: Any, clock: EpisodeClock) -> None:
        self._server, self._clock = server, clock

    def __getattr__(self, name: str) -> Any:
        return getattr(self._server, name)

    async def chat_completion(self, **request: Any) -> Any:
        self._clock.enter("engine")
        return await self._server.chat_completion(**request)
