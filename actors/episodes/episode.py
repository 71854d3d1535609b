"""Runs one attempt at an episode or a leg: leases a sandbox, runs the turns, and has them scored.

The sandbox is released however the attempt ends.
"""

import random
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from actors.episodes.model_client import ModelClient
from actors.episodes.parcels import call_with
from actors.episodes.request import EpisodeRequest
from actors.episodes.reward_actor import RewardActor
from actors.episodes.sandbox_host import RemoteWorkspace
from actors.episodes.snapshots import Snapshots, SnapshotSchedule, save_sandbox
from actors.episodes.stage_clock import EpisodeClock
from actors.plan import Plan
from actors.rpc.handle import Handle, loses_episode
from actors.rpc.registry import Registry
from environments.agent_loop import AgentResult
from environments.episode.agents import RecordingServer
from environments.episode.built_in_loop import run_agent_loop
from environments.episode.env import Env
from environments.episode.forks import Forked, fork_at
from environments.episode.items import PickledItem
from environments.episode.policy_time import earliest_deadline
from environments.episode.snapshot import Snapshot, decode
from environments.episode.turn_hook import hook_of
from environments.messages import ChatServer
from environments.models.managed_server import AppendOnlyServer
from environments.models.routing import ROUTING, without_routing
from environments.outcome import Lost, Outcome, Scored
from environments.task import Task
from sandboxes.interface import BadState

OwnAgent = Callable[[Task, RecordingServer, str], Awaitable[AgentResult]]


class Migrated(Exception):
    """The episode has saved a snapshot, and should resume from it on another node."""


@dataclass(frozen=True)
class WorkerContext:
    """This holds what all episodes of one worker share."""

    name: str
    plan: Plan
    registry: Registry
    model: ModelClient
    own_agents: dict[int, OwnAgent]
    snapshots: Snapshots | None
    steering: dict[int, Env] = field(default_factory=dict)
    """Replicas of the environments that define `between_turns`."""


class EpisodeRunner:
    def __init__(self, worker: WorkerContext, request: EpisodeRequest, clock: EpisodeClock) -> None:
        self._worker, self._request, self._clock = worker, request, clock
        self._own_agent = worker.own_agents.get(request.task.env)
        # The state of an environment's own agent cannot be saved.
        self._snapshots = None if self._own_agent else worker.snapshots
        self._has_snapshot = False

    async def run(self) -> Outcome:
        """Raises Forked at the request's stop."""
        self._clock.enter("sandbox")
        request = self._request
        saved = await self._snapshots.load(request) if self._snapshots else None
        if isinstance(saved, Scored):
            return replace(saved, resumed=True)
        if saved and self._is_at_stop(saved.result) and (fork := fork_at(saved, request.task)):
            raise Forked(fork)
        with loses_episode("sandbox"):
            pool = await self._worker.registry.find(request.pool)
        if saved:
            with suppress(BadState):
                self._has_snapshot = True
                outcome = await self._run_from(saved, pool)
                return replace(outcome, resumed=True) if isinstance(outcome, Scored) else outcome
        if not request.start:
            return await self._run_from(None, pool)
        start = decode(bytes(await request.start.read()), request.task)
        assert isinstance(start, Snapshot)
        return await self._run_from(start, pool)

    async def _run_from(self, saved: Snapshot | None, pool: Handle) -> Outcome:
        worker, request, clock = self._worker, self._request, self._clock
        self._workspace = workspace = RemoteWorkspace(pool, uuid.uuid4().hex, clock.enter)
        filters = {"top_p": request.task.top_p, "top_k": request.task.top_k}
        engine, group_id, evaluates = request.engine, request.group_id, bool(request.task.name)
        self._server = worker.model.open_episode(
            engine, group_id, clock.enter, evaluates, **filters
        )
        state, seconds = (saved and saved.sandbox) or None, worker.plan.sandbox.lease_seconds
        async with workspace.leased(request, worker.name, state, seconds):
            with workspace.attached():
                result = await self._run_turns(saved)
            clock.enter("reward")
            reward = await self._score(result)
            clock.enter(None)
            if isinstance(reward, Lost):
                return reward
            scored = Scored.of(result, reward, request.task.temperature)
            scored = replace(scored, timing=clock.timing)
            if self._snapshots and self._has_snapshot:
                await self._snapshots.store(request, scored)
        return scored

    async def _run_turns(self, saved: Snapshot | None) -> AgentResult:
        task, task_id = self._request.task, self._workspace.task_id
        server = _ClockedServer(self._server, self._clock)
        if self._own_agent:
            item = PickledItem(await self._request.item.read()).load("run_agent")
            return await self._own_agent(replace(task, item=item), server, task_id)
        hook = None
        if env := self._worker.steering.get(task.env):
            item = PickledItem(await self._request.item.read()).load("between_turns")
            hook = hook_of(env, item, task_id)
        if self._snapshots:
            turn = saved.result.turns_used if saved else 0
            self._schedule = SnapshotSchedule(self._snapshots, turn)
        if saved:
            self._clock.timing = saved.timing
            if isinstance(self._server, AppendOnlyServer):
                self._server.restore(saved.threads)
        so_far = saved.result if saved else None
        return await run_agent_loop(task, server, task_id, so_far, self._after_turn, hook)

    def _is_at_stop(self, result: AgentResult) -> bool:
        return self._request.stop is not None and result.turns_used >= self._request.stop.turn

    async def _after_turn(self, result: AgentResult) -> None:
        if self._is_at_stop(result):
            await self._try_to_fork(result)
        elif self._snapshots:
            await self._save_if_due(result)

    async def _try_to_fork(self, result: AgentResult) -> None:
        request = self._request
        assert request.stop
        self._clock.enter("snapshot")
        sandbox = await save_sandbox(self._workspace, request.stop.max_bytes)
        self._clock.enter("snapshot")  # The branches inherit the span that this closes.
        snapshot = None if sandbox is None else self._snapshot(result, sandbox)
        if fork := fork_at(snapshot, request.task):
            if self._snapshots and snapshot:  # With it, a new driver finds the branches' snapshots.
                await self._snapshots.store(request, snapshot)
            raise Forked(fork)

    async def _save_if_due(self, result: AgentResult) -> None:
        handle = self._worker.registry.get(self._worker.name)
        draining = self._workspace.host.draining or bool(handle and handle.draining)
        if draining or self._schedule.is_due(result.turns_used):
            self._clock.enter("snapshot")
            saved = await self._schedule.timed(result.turns_used, lambda: self._save(result))
            if saved and draining:
                raise Migrated

    async def _save(self, result: AgentResult) -> bool:
        assert self._snapshots
        if (sandbox := await self._snapshots.save_sandbox(self._workspace)) is None:
            return False
        stored = await self._snapshots.store(self._request, self._snapshot(result, sandbox))
        self._has_snapshot |= stored
        return stored

    def _snapshot(self, result: AgentResult, sandbox: bytes) -> Snapshot:
        threads = self._server.save() if isinstance(self._server, AppendOnlyServer) else []
        return Snapshot(result, threads, self._clock.timing, sandbox)

    async def _score(self, result: AgentResult) -> float | Lost:
        """A reward that was cut short may have changed the sandbox, so it is never retried."""
        task, item, workspace = self._request.task, self._request.item, self._workspace
        with loses_episode("worker"):
            nearby = await self._worker.registry.wait_for("reward actor", workspace.host.node)
            actor = random.choice(nearby)
            timeout = self._worker.plan.envs[task.env].reward_timeout + actor.timeout
            where = workspace.host.name, workspace.task_id, earliest_deadline()
            shown = _for_reward(result)
            reward, result.info, result.reward_parts, result.turn_rewards = await call_with(
                [item], actor, RewardActor.score, task.env, item, shown, *where, timeout=timeout
            )
        return reward


def _for_reward(result: AgentResult) -> AgentResult:
    """Leaves out the routing, which is most of a result's size."""
    state = result.managed_state or {}
    if not any(ROUTING in node.metadata for node in state.get("nodes", ())):
        return result
    nodes = [n.model_copy(update={"metadata": without_routing(n.metadata)}) for n in state["nodes"]]
    return replace(result, managed_state=state | {"nodes": nodes})


class _ClockedServer:
    def __init__(self, server: ChatServer, clock: EpisodeClock) -> None:
        self._server, self._clock = server, clock

    def __getattr__(self, name: str) -> Any:
        return getattr(self._server, name)

    async def chat_completion(self, **request: Any) -> Any:
        self._clock.enter("engine")
        return await self._server.chat_completion(**request)
