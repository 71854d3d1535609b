"""Asks an environment for rewards. Anything but a finite number loses the episode."""

from collections.abc import Awaitable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from environments.agent_loop import AgentResult
from environments.outcome import Lost, Scored
from environments.reward_parts import Parts, read_reward
from environments.tool_context import ToolContext
from environments.user_code import run_apart, run_here

GroupRewards = list[tuple[float, Parts]]


async def score(env: Any, item: Any, result: AgentResult, task_id: str) -> float | Lost:
    ctx = ToolContext(task_id)
    reward = run_apart(env.compute_reward, item, result, ctx, timeout=env.config.reward_timeout)
    return await _outcome(reward, result, ctx)


async def score_here(env: Any, item: Any, result: AgentResult, task_id: str) -> float | Lost:
    """On the calling thread and with no timeout, so that a debugger can stop in the reward.

    The sandbox must be served by another event loop, as those of `workspaces.get` are.
    """
    ctx = ToolContext(task_id)
    return await _outcome(run_here(env.compute_reward, item, result, ctx), result, ctx)


async def score_group(env: Any, item: Any, episodes: Sequence[Scored]) -> GroupRewards | Lost:
    """Each episode's new reward, and the parts that `env.score_group` named for it."""
    try:
        timeout = env.config.reward_timeout
        values = await run_apart(env.score_group, item, list(episodes), timeout=timeout)
        return _read_group(values, len(episodes))
    except Exception as error:
        return Lost.to(error, "reward")


def rescored(episodes: Sequence[Scored], rewards: GroupRewards) -> list[Scored]:
    return [
        replace(episode, reward=reward, reward_parts=episode.reward_parts | parts)
        for episode, (reward, parts) in zip(episodes, rewards, strict=True)
    ]


async def _outcome(reward: Awaitable[Any], result: AgentResult, ctx: ToolContext) -> float | Lost:
    try:
        total, result.reward_parts = read_reward(await reward)
        outcome: float | Lost = total
    except Exception as error:
        outcome = Lost.to(error, "reward")
    # A reward that caught the sandbox's failure has judged nothing.
    return Lost.to(ctx.failure, "sandbox") if ctx.failure else outcome


def _read_group(values: Any, count: int) -> GroupRewards:
    if isinstance(values, Mapping | str) or not hasattr(values, "__len__"):
        raise ValueError(f"score_group returned {values!r:.200}, not a list of rewards")
    if len(values) != count:
        raise ValueError(f"score_group returned {len(values)} rewards for {count} episodes")
    return [read_reward(value, "score_group") for value in values]
