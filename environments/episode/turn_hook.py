"""Calls an environment's `between_turns` for one episode, off the loop that all episodes share."""

from environments.agent_loop import AgentResult, BetweenTurns
from environments.episode.env import Env
from environments.episode.policy_time import PolicyClock
from environments.episode.user_code import run_in_thread
from environments.outcome import EpisodeLost, Lost
from environments.tool_context import ToolContext
from environments.turns import NextTurn


def hook_of(env: Env, item: object, task_id: str) -> BetweenTurns | None:
    async def between_turns(result: AgentResult, seconds_left: float) -> NextTurn | None:
        # Its commands may run what the policy wrote, so they are on the policy's time.
        ctx = ToolContext(task_id, clock=(clock := PolicyClock(seconds_left)))
        try:
            step = await run_in_thread(env.between_turns, item, result, ctx, timeout=None)
        finally:
            if ctx.failure:  # Even if the hook caught it.
                raise EpisodeLost(Lost.to(ctx.failure, "sandbox"))
        result.seconds_used += clock.spent
        if not isinstance(step, NextTurn | None):
            raise TypeError(f"between_turns returned {step!r:.200}, not a NextTurn or None")
        return step

    return between_turns if env.has_turn_hook() else None
