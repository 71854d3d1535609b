"""Asks an environment for an episode's reward. Anything but a finite number loses the episode."""

from typing import Any

from environments.agent_loop import AgentResult
from environments.outcome import Lost
from environments.reward_parts import read_reward
from environments.tool_context import ToolContext
from environments.user_code import run_apart


async def score(env: Any, item: Any, result: AgentResult, task_id: str) -> float | Lost:
    ctx = ToolContext(task_id)
    try:
        reward = await run_apart(
            env.compute_reward, item, result, ctx, timeout=env.config.reward_timeout
        )
        total, result.reward_parts = read_reward(reward)
        outcome: float | Lost = total
    except Exception as error:
        outcome = Lost.to(error, "reward")
    # A reward that caught the sandbox's failure has judged nothing.
    return Lost.to(ctx.failure, "sandbox") if ctx.failure else outcome
