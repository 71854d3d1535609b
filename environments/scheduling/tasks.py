"""Draws tasks from a run's environments, in an order that its seed fixes.

Environments take turns in proportion to their weights, rather than by chance, so that even one
batch has the mix that was asked for.
"""

import logging
import pickle
import random
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from environments.atropos.collected import as_groups
from environments.atropos.group_shapes import Group
from environments.data.splits import digest_of
from environments.episode.env import Env
from environments.messages import Tools
from environments.task import Task

log = logging.getLogger(__name__)


@dataclass
class Source:
    """The driver's replica of one environment."""

    name: str
    env: Env
    weight: float = 1.0
    """Its relative share of the training tasks. At 0 it is used only for evaluation."""
    collects: bool = False
    credit: float = 0.0

    @property
    def task_list(self) -> Any:
        """Returns the environment if it is a TaskListEnv that holds tasks out by itself."""
        return self.env if getattr(self.env, "splits_its_tasks", False) else None


@dataclass(frozen=True)
class DrawnTask:
    task: Task
    id: str
    position: int
    """The number of items drawn so far, including this one."""


class TaskFeed:
    resumes_by_id = True
    """If so, a group's id replaces any that the environment gave it."""

    def __init__(self, sources: Sequence[Source], seed: int = 0) -> None:
        self.sources, self._seed = sources, seed
        self.position = 0
        self.watched: Callable[[str], AbstractContextManager[Any]] = nullcontext
        """Tells the watchdog what the feed is waiting for."""
        self.eval_tasks: list[Task] = []
        self.evaluates_on_training_tasks = False
        """If True, the evaluation's score must not be reported as held-out."""
        self._eval_digests: set[str] = set()
        self._backlog: deque[Task] = deque()

    async def add_eval_tasks(self, index: int, **sampling: Any) -> Tools:
        """Adds an environment's evaluation tasks, and returns the one toolset they all share."""
        env = self.sources[index].env
        tools, _ = env._resolve_tools_for_group()
        items = await type(env).eval_items(env)  # Some files keep a list under that name.
        tasks = [replace(env.make_task(item, tools), env=index, **sampling) for item in items]
        self.eval_tasks += tasks
        self._eval_digests.update(map(self._digest, tasks))
        if self.sources[index].weight and tasks and (listed := self.sources[index].task_list):
            self.evaluates_on_training_tasks |= listed.evaluates_on_training_tasks
        return tools

    async def next(self) -> DrawnTask | None:
        """Draws the next task, or returns None if no environment has an item."""
        if self._backlog:
            name = f"backlog-{uuid.uuid4().hex[:12]}"
            return DrawnTask(self._backlog.popleft(), name, self.position)
        # Seeded for each draw, since other code takes random numbers between two of them.
        random.seed(f"{self._seed} {self.position}")
        np.random.seed(random.getrandbits(32))
        offering = {index: source for index, source in enumerate(self.sources) if source.weight}
        while offering:
            index = max(offering, key=lambda i: offering[i].credit + offering[i].weight)
            with self.watched("get_next_item"):
                item = await self._draw(offering[index].env)
            if item is None:
                del offering[index]
                continue
            for source in offering.values():
                source.credit += source.weight
                offering[index].credit -= source.weight
            self.position += 1
            task = self._task(index, item)
            self._watch_overlap(task)
            return DrawnTask(task, f"group-{self.position - 1}", self.position)
        return None

    async def skip_to(self, position: int) -> None:
        """Replays the draws of a run's earlier steps."""
        while self.position < position and await self.next():
            pass

    def add_backlog(self, index: int, pickled_items: Sequence[bytes]) -> None:
        self._backlog += (self._task(index, pickle.loads(item)) for item in pickled_items)

    async def postprocess(self, index: int, group: Any) -> list[Group]:
        return as_groups(await self.sources[index].env.postprocess_histories(group))

    async def _draw(self, env: Env) -> Any:
        return await env.get_next_item()

    def _watch_overlap(self, task: Task) -> None:
        is_held_out = self._eval_digests and not self.evaluates_on_training_tasks
        if is_held_out and self._digest(task) in self._eval_digests:
            self.evaluates_on_training_tasks = True
            log.warning(
                f"The task {task.describe()} is both trained and evaluated on, so the evaluation's "
                "score is not a held-out one."
            )

    def _digest(self, task: Task) -> str:
        source = self.sources[task.env]
        if (listed := source.task_list) and not listed.splits_repeats_by_name:
            return listed.task_digest(task.item)
        return digest_of([type(source.env).__name__, repr(task.item)])

    def _task(self, index: int, item: Any) -> Task:
        source = self.sources[index]
        return replace(Task(item) if source.collects else source.env.make_task(item), env=index)
