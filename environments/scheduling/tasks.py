"""Draws tasks from a run's environments, in an order that its seed fixes.

Environments take turns in proportion to their weights, rather than by chance, so that even one
batch has the mix that was asked for.
"""

import logging
import pickle
import random
import re
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Sequence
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
from environments.token_arrays import as_array, as_list, converted, has_arrays

log = logging.getLogger(__name__)

BACKLOG = "backlog-"
_ADDRESS = re.compile(r" at 0x[0-9a-f]+>")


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
    parent: str | None = None
    """The group that put it on the backlog."""

    @property
    def is_backlog(self) -> bool:
        return self.id.startswith(BACKLOG)


class TaskFeed:
    resumes_by_id = True
    """If so, a group's id replaces any that the environment gave it."""

    def __init__(self, sources: Sequence[Source], seed: int = 0) -> None:
        self.sources, self.seed = sources, seed
        self.position = self._handed_out = 0
        self.watched: Callable[[str], AbstractContextManager[Any]] = nullcontext
        """Tells the watchdog what the feed is waiting for."""
        self.eval_tasks: list[Task] = []
        self.evaluates_on_training_tasks = False
        """If True, the evaluation's score must not be reported as held-out."""
        self._eval_digests: set[str] = set()
        self._backlog: deque[DrawnTask] = deque()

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
        self._take_own_backlogs(None)
        if self._backlog:
            drawn = self._backlog.popleft()
            # A backlog item stands at the place of the last item that was handed out.
            self._handed_out = self._handed_out if drawn.is_backlog else drawn.position
            return replace(drawn, position=self._handed_out)
        # Seeded for each draw, since other code takes random numbers between two of them.
        random.seed(f"{self.seed} {self.position}")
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
            self.position = self._handed_out = self.position + 1
            drawn = DrawnTask(
                self.make_task(index, item), f"group-{self.position - 1}", self.position
            )
            self._watch_overlap(drawn.task)
            self._take_own_backlogs(drawn.id)
            return drawn
        return None

    async def skip_to(self, position: int) -> None:
        """Replays the draws of a run's earlier steps, and drops the backlog that they make."""
        while self.position < position and await self.next():
            self._backlog.clear()

    def unfinished(
        self, admitted: Sequence[DrawnTask], with_draws: bool, carried: Sequence[DrawnTask] = ()
    ) -> list[DrawnTask]:
        """Returns the tasks that a resumed run must be given, in their order.

        It runs the admitted and carried groups again, and they then fill the backlog again.
        """
        self._take_own_backlogs(None)
        again = {drawn.id for drawn in (*admitted, *carried)}
        waiting = (drawn for drawn in (*admitted, *self._backlog) if drawn.parent not in again)
        return [drawn for drawn in waiting if with_draws or drawn.is_backlog]

    def resume_with(self, unfinished: Sequence[DrawnTask]) -> None:
        self._take_own_backlogs(None)  # What `setup` put there is trained, or among the unfinished.
        self._backlog = deque(unfinished)
        draws = (drawn.position - 1 for drawn in unfinished if not drawn.is_backlog)
        self._handed_out = next(draws, self.position)

    def add_backlog(
        self, index: int, pickled_items: Sequence[bytes], parent: str | None = None
    ) -> None:
        self._queue(index, map(pickle.loads, pickled_items), parent)

    def postprocesses(self, index: int) -> bool:
        return not _is_atropos_default(getattr(self.sources[index].env, "postprocess_histories", 0))

    async def postprocess(self, index: int, group: Any) -> list[Group]:
        parent = group["group_overrides"]["group_id"]
        hook = self.sources[index].env.postprocess_histories
        if has_arrays(group) and self.postprocesses(index):
            returned = as_groups(await hook(converted(group, as_list)))
            groups = [converted(each, as_array) for each in returned]
        else:
            groups = as_groups(await hook(group))
        self._take_own_backlogs(parent)
        return groups

    def make_task(self, index: int, item: Any, tools: Tools | None = None) -> Task:
        source = self.sources[index]
        if source.collects:
            return Task(item, env=index)
        task = source.env.make_task(item) if tools is None else source.env.make_task(item, tools)
        return replace(task, env=index)

    def key_of(self, task: Task) -> str:
        """The same for each draw of a task, in every process."""
        source = self.sources[task.env]
        if listed := source.task_list:
            return digest_of([source.name, task.item.name, listed.task_digest(task.item)])
        item = repr(task.item)
        if _ADDRESS.search(item):
            item = _ADDRESS.sub("", repr(getattr(task.item, "__dict__", task.item)))
        return digest_of([source.name, item, task.messages])

    def _queue(self, index: int, items: Iterable[Any], parent: str | None) -> None:
        for item in items:
            name = f"{BACKLOG}{uuid.uuid4().hex[:12]}"
            self._backlog.append(DrawnTask(self.make_task(index, item), name, 0, parent))

    def _take_own_backlogs(self, parent: str | None) -> None:
        """Hooks may also append to `env.backlog`. Scripts read that by themselves."""
        for index, source in enumerate(self.sources) if self.resumes_by_id else ():
            if items := getattr(source.env, "backlog", None):
                source.env.backlog = []
                self._queue(index, items, parent)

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


def _is_atropos_default(hook: Any) -> bool:
    """That one returns its group unread. It is known by name, since Atropos is slow to import."""
    code = getattr(hook, "__code__", None)  # A decorator copies the other names.
    is_named_so = code is not None and code.co_qualname == "BaseEnv.postprocess_histories"
    return is_named_so and hook.__module__.startswith("atroposlib.")
