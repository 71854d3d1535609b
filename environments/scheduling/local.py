"""The dispatcher of scripts and `rollout episode`, which runs episodes in this process.

They sample from `env.server` and lease this process's own sandboxes. An episode's sandbox is
released however it ends.
"""

import asyncio
import math
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from environments.agent_loop import AgentResult
from environments.atropos.group_shapes import fault_in
from environments.data.text_files import InputError
from environments.episode import workspaces
from environments.episode.agents import run_agent, run_agent_loop
from environments.episode.env import Env
from environments.episode.forks import WHOLE, Fork, Forked, Leg, fork_at
from environments.episode.policy_time import Deadline, below
from environments.episode.scoring import GroupRewards, score, score_group
from environments.episode.snapshot import Snapshot, decode
from environments.episode.turn_hook import hook_of
from environments.messages import Tools
from environments.outcome import EpisodeLost, Lost, Outcome, Scored, Timing
from environments.scheduling.deadlines import deadline_for
from environments.scheduling.groups import Collected, RunEpisode
from environments.task import Task
from sandboxes.interface import SandboxError

Agent = Callable[[Env, Task, str], Awaitable[AgentResult]]
Scorer = Callable[[Env, Any, AgentResult, str], Awaitable[float | Lost]]

drawn_tools: ContextVar[Tools | None] = ContextVar("drawn_tools", default=None)
"""The latest draw of tools in this task, which an SFT export needs."""


class GroupOverdue(Exception):
    """A group ran for longer than the dispatcher's timeout, and was cancelled."""


class LocalDispatcher:
    def __init__(
        self, env: Env, run: Callable[..., Awaitable[Outcome | Fork]], timeout: float | None = None
    ) -> None:
        """`run` takes a task, and also a leg if groups branch."""
        self._env, self._run, self._timeout = env, run, timeout

    @asynccontextmanager
    async def group(self, task: Task, group_id: str) -> AsyncIterator[RunEpisode]:
        self._env._current_group_tools = task.tools, {t["function"]["name"] for t in task.tools}
        async with self._deadline(task):
            yield lambda episode, *leg: self._run(task, *leg)

    async def collect(self, task: Task, size: int) -> Collected:
        """The hooks' backlog goes to `env.backlog`, where Atropos keeps it."""
        async with self._deadline(task):
            try:
                returned, backlog = await collect(self._env, task.item)
            except Exception as error:
                return Collected(lost=[failure_of(error)])
        self._env.backlog += backlog
        collected = Collected(tools=drawn_tools.get() or [])
        for group in filter(None, returned if isinstance(returned, list) else [returned]):
            if fault := fault_in(group):
                collected.lost.append(Lost("agent", f"a group was dropped: {fault}"))
            else:
                collected.groups.append(group)
        return collected

    async def score_group(self, task: Task, episodes: Sequence[Scored]) -> GroupRewards | Lost:
        return await score_group(self._env, task.item, episodes)

    def forget(self, group_ids: Iterable[str]) -> None:
        """Episodes in this process leave no snapshots."""

    @asynccontextmanager
    async def _deadline(self, task: Task) -> AsyncIterator[None]:
        seconds = self._timeout and deadline_for(task, self._timeout)
        try:
            async with asyncio.timeout(seconds):
                with below(Deadline(seconds or math.inf, "env.worker_timeout")):
                    yield
        except TimeoutError:
            raise GroupOverdue from None


async def collect(env: Env, item: Any) -> tuple[Any, list[Any]]:
    """Returns what an environment's own hooks make of an item, and their backlog."""
    with below(Deadline.of_sandboxes(workspaces.standalone().config)):
        returned, backlog = await env.collect_trajectories(item)
    return await env.postprocess_histories(returned) if returned else None, list(backlog or ())


async def run_turns(env: Env, task: Task, task_id: str) -> AgentResult:
    exact = env._use_managed_server()
    if not (exact or env.has_own_agent()):
        hook = hook_of(env, task.item, task_id)
        return await run_agent_loop(task, env.server, task_id, between_turns=hook)
    async with env.server.managed_server() as server:
        result = await run_agent(env, task, server, task_id)
    result.managed_state = result.managed_state if exact else None
    return result


async def run_episode(
    env: Env, task: Task, scorer: Scorer = score, agent: Agent = run_turns
) -> Outcome:
    task_id = uuid.uuid4().hex
    workspaces.set_spec(task_id, task.sandbox)
    workspaces.standalone().held.add(task_id)
    workspace = workspaces.get(task_id)
    # Attached, so that a reward that outlives its episode cannot lease another sandbox.
    workspaces.attach(task_id, workspace)
    try:
        with below(Deadline.of_sandboxes(workspaces.standalone().config)):
            result = await agent(env, task, task_id)
            env.episode_tally.note_result(result)
            reward = await scorer(env, task.item, result, task_id)
    except Forked:
        raise
    except Exception as error:
        reward = failure_of(error)
    finally:
        workspaces.detach(task_id)
        with suppress(SandboxError):
            await asyncio.shield(workspace.close())
    if isinstance(reward, Lost):
        return replace(reward, item=task.describe())
    return Scored.of(result, reward, task.temperature)


async def run_leg(env: Env, task: Task, leg: Leg = WHOLE, scorer: Scorer = score) -> Outcome | Fork:
    """Like `run_episode`, for the built-in agent loop on a server that gives tokens."""
    start, sandboxes = leg.start and decode(leg.start.snapshot, task), workspaces.standalone()
    assert not isinstance(start, Scored)

    async def agent(env: Env, task: Task, task_id: str) -> AgentResult:
        async def after_turn(result: AgentResult) -> None:
            if leg.stop and result.turns_used >= leg.stop.turn:
                state = await sandboxes.save(task_id, leg.stop.max_bytes)
                saved = None if state is None else Snapshot(result, server.save(), Timing(0), state)
                if fork := fork_at(saved, task):
                    raise Forked(fork)

        server: Any
        async with env.server.managed_server() as server:
            if start:
                server.restore(start.threads)
                sandboxes.states[task_id] = start.sandbox
            so_far, hook = start.result if start else None, hook_of(env, task.item, task_id)
            return await run_agent_loop(task, server, task_id, so_far, after_turn, hook)

    try:
        return await run_episode(env, task, scorer, agent)
    except Forked as forked:
        return forked.fork


def failure_of(error: Exception) -> Lost:
    if isinstance(error, InputError):
        raise error  # A wrong setting ends the run.
    if isinstance(error, EpisodeLost):
        return error.lost
    return Lost.to(error, "sandbox" if isinstance(error, SandboxError) else "agent")
