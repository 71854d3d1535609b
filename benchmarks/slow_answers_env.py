"""The quickstart's environment, where renaming a file as asked is slow and all else is quick."""

import asyncio

from environments.agent_loop import AgentResult
from environments.file_chores import file_chores_env
from environments.file_chores.chores import Chore, held_out_chores
from environments.tool_context import ToolContext

SLOW_KIND, SLOW_SECONDS = "rename", 8


class SlowAnswersEnv(file_chores_env.FileChoresEnv):
    async def eval_items(self) -> list[Chore]:
        """Only the slow kind, so that learning the others counts for nothing."""
        return [chore for chore in held_out_chores() if chore.kind == SLOW_KIND][:64]

    async def compute_reward(self, item: Chore, result: AgentResult, ctx: ToolContext) -> float:
        reward = await super().compute_reward(item, result, ctx)
        if reward and item.kind == SLOW_KIND:
            await asyncio.sleep(SLOW_SECONDS)
        return reward
