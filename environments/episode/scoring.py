"""Asks an environment for rewards. Anything but a finite number loses the episode."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from environments.agent_loop import AgentResult
from environments.episode import workspaces
from environments.episode.env import Env
from environments.episode.items import PickledItem
from environments.episode.policy_time import PolicyClock, reward_seconds
from environments.episode.reward_parts import Parts, read_reward, read_turn_rewards, with_turns
from environments.episode.reward_workers.pool import Overdue, WorkerDied, pool_of
from environments.episode.reward_workers.wire import WAY_OUT
from environments.episode.user_code import run_here, run_in_thread, run_to_end
from environments.outcome import Lost, Scored
from environments.thoughts import thoughts_in_both
from environments.tool_context import ToolContext

log = logging.getLogger(__name__)

GroupRewards = list[tuple[float, Parts]]

DEFAULT_TIMEOUT, DEFAULT_PROCESSES = 1800, 256
"""These apply to configs without such fields, like a plain Atropos environment's."""
_FORK_TROUBLE = re.compile(r"BrokenPipe|Bad file descriptor|\bfork|can only (test|join) a child")


async def score(env: Env, item: Any, result: AgentResult, task_id: str) -> float | Lost:
    """Computes an episode's reward, and fills its `reward_parts`, `info` and `turn_rewards`.

    The item may be a `PickledItem`, here and in `score_group`.
    """
    seconds = reward_seconds(_timeout(env), result.seconds_used)
    if _in_processes(env):
        with thoughts_in_both(result.messages, *result.conversations):
            job = _reward, item, result, task_id, seconds
            answer = await _in_worker(env, "compute_reward", *job)
        if isinstance(answer, Lost):
            return answer
        outcome, result.info, result.reward_parts, result.turn_rewards, left = answer
    else:
        ctx = ToolContext(task_id, clock=(clock := PolicyClock(seconds)))
        try:
            args = _loaded(item, "compute_reward"), result, ctx
            with thoughts_in_both(result.messages, *result.conversations):
                value = await run_in_thread(env.compute_reward, *args, timeout=_timeout(env))
        except Exception as error:
            value = Lost.to(error, "reward")
        outcome, left = _outcome(value, result, ctx), clock.left
    if not left:
        _warn_of_cut_commands()
    return outcome


async def score_here(env: Env, item: Any, result: AgentResult, task_id: str) -> float | Lost:
    """Scores on the calling thread with no timeout, so that a debugger can stop in the reward.

    The sandbox must be served by another event loop, as those of `workspaces.get` are.
    """
    ctx = ToolContext(task_id)
    try:
        with thoughts_in_both(result.messages, *result.conversations):
            value = await run_here(env.compute_reward, item, result, ctx)
    except Exception as error:
        value = Lost.to(error, "reward")
    return _outcome(value, result, ctx)


async def score_group(env: Any, item: Any, episodes: Sequence[Scored]) -> GroupRewards | Lost:
    """Returns each episode's new reward and named parts, from `env.compute_group_reward`."""
    if _in_processes(env):
        return await _in_worker(env, "compute_group_reward", _group_rewards, item, list(episodes))
    try:
        item = _loaded(item, "compute_group_reward")
        values = await run_in_thread(
            env.compute_group_reward, item, list(episodes), timeout=_timeout(env)
        )
        return _read_group(values, len(episodes))
    except Exception as error:
        return Lost.to(error, "reward")


def rescored(episodes: Sequence[Scored], rewards: GroupRewards) -> list[Scored]:
    return [
        replace(episode, reward=reward, reward_parts=episode.reward_parts | parts)
        for episode, (reward, parts) in zip(episodes, rewards, strict=True)
    ]


def _loaded(item: Any, hook: str) -> Any:
    return item.load(hook) if isinstance(item, PickledItem) else item


@cache
def _warn_of_cut_commands() -> None:
    log.warning(
        "A reward's commands used up their time, so the last of them exited with 124 and the "
        "episode was scored on that. If sound solutions need longer, raise env.reward_timeout and "
        "rollout.episode_timeout (in a script, env.worker_timeout)."
    )


def _in_processes(env: Env) -> bool:
    return getattr(env.config, "reward_isolation", "process") == "process"


def _timeout(env: Env) -> float:
    return getattr(env.config, "reward_timeout", DEFAULT_TIMEOUT)


async def _in_worker(env: Env, hook: str, job: Callable[..., Any], item: Any, *args: Any) -> Any:
    try:
        pool = pool_of(env, getattr(env.config, "reward_processes", DEFAULT_PROCESSES))
        return await pool.run(job, item, *args, timeout=_timeout(env), hook=hook)
    except WorkerDied as death:
        return Lost("reward", f"{hook}'s process {death}")
    except Overdue as overdue:
        cause = f"TimeoutError: {hook} did not end within {_timeout(env):g} s"
        hint = f"It was asleep, perhaps waiting for a thread or client from setup(). {WAY_OUT}."
        return Lost("reward", cause, hint if overdue.asleep else "")
    except Exception as error:
        return Lost.to(error, "reward")


def _reward(
    env: Env, item: Any, result: AgentResult, task_id: str, seconds: float
) -> tuple[Any, ...]:
    """Runs in a worker."""
    ctx = ToolContext(task_id, workspaces.get(task_id), clock := PolicyClock(seconds))
    try:
        value = run_to_end(env.compute_reward, item, result, ctx)
    except Exception as error:
        value = _lost_in_worker(error)
    outcome = _outcome(value, result, ctx)
    return outcome, result.info, result.reward_parts, result.turn_rewards, clock.left


def _group_rewards(env: Any, item: Any, episodes: list[Scored]) -> GroupRewards | Lost:
    """Runs in a worker."""
    try:
        return _read_group(run_to_end(env.compute_group_reward, item, episodes), len(episodes))
    except Exception as error:
        return _lost_in_worker(error)


def _lost_in_worker(error: Exception) -> Lost:
    lost = Lost.to(error, "reward")
    if not _FORK_TROUBLE.search(lost.cause):
        return lost
    hint = f"Pipes, connections and GPU state from setup() do not survive a fork. {WAY_OUT}"
    return replace(lost, cause=f"{lost.cause.rstrip('.')}. {hint}")


def _outcome(value: Any, result: AgentResult, ctx: ToolContext) -> float | Lost:
    if not isinstance(value, Lost):
        try:
            result.turn_rewards = read_turn_rewards(result.turn_rewards, result.turns_used)
            value, result.reward_parts = with_turns(*read_reward(value), result.turn_rewards)
        except Exception as error:
            value = Lost.to(error, "reward")
    # A reward that caught the sandbox's failure has judged nothing.
    return Lost.to(ctx.failure, "sandbox") if ctx.failure else value


def _read_group(values: Any, count: int) -> GroupRewards:
    if isinstance(values, Mapping | str) or not hasattr(values, "__len__"):
        raise ValueError(f"compute_group_reward returned {values!r:.200}, not a list of rewards")
    if len(values) != count:
        raise ValueError(
            f"compute_group_reward returned {len(values)} rewards for {count} episodes"
        )
    return [read_reward(value, "compute_group_reward") for value in values]
