"""Draws tasks from the environment in an order that the run's seed fixes."""

from dataclasses import dataclass
from typing import Any

from environments.messages import Tools
from environments.task import Task


@dataclass(frozen=True)
class DrawnTask:
    task: Task
    position: int
    """How many tasks were drawn before it."""


class TaskFeed:
    def __init__(self, env: Any) -> None:
        self._env = env
        self.position = 0
        self.eval_tasks: list[Task] = []

    async def start(self) -> Tools:
        """Returns the tools of evaluation, drawn once so that all evaluations are comparable."""
        tools, _ = self._env._resolve_tools_for_group()
        self.eval_tasks = [self._env.make_task(i, tools) for i in await self._env.eval_items()]
        return tools

    async def next(self) -> DrawnTask | None:
        """None once the environment has no more items."""
        item = await self._env.get_next_item()
        if item is None:
            return None
        self.position += 1
        return DrawnTask(self._env.make_task(item), self.position - 1)

    async def skip_to(self, position: int) -> None:
        """Replays the draws of a run's earlier steps."""
        while self.position < position and await self.next():
            pass
