"""Remembers each task's results, and mostly skips those whose groups have had no spread.

It only skips what the environments draw, so it suits any that repeats its items.
"""

import logging
import random
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from environments.scheduling.config import CurriculumConfig
from environments.scheduling.rollout_group import RolloutGroup
from environments.scheduling.tasks import DrawnTask, TaskFeed

log = logging.getLogger(__name__)

MAX_TASKS = 200_000
RECENT_GROUPS = 8

Result = tuple[int, int, int]
"""A group's step, how many of its episodes passed, and how many were scored."""


@dataclass
class History:
    name: str
    env: str
    first: Result
    recent: list[Result] = field(default_factory=list)
    groups: int = 0
    agreeing: int = 0
    """The episodes of its latest groups in a row that had no spread."""


class Curriculum:
    def __init__(
        self, config: CurriculumConfig, feed: TaskFeed, saved: Mapping[str, Any] | None = None
    ) -> None:
        self._config, self._feed = config, feed
        self._tasks = {
            key: History(**{name: values[name] for name in History.__annotations__})
            for key, values in (saved["tasks"] if saved else {}).items()
        }
        self._skipped, self._is_full = 0, False
        self.step = 0
        """The step that is being rolled out."""

    def skips(self, drawn: DrawnTask) -> bool:
        history = None if drawn.is_backlog else self._tasks.get(self._feed.key_of(drawn.task))
        luck = random.Random(f"curriculum {self._feed.seed} {drawn.position}").random()
        is_skipped = history is not None and luck >= self._chance(history)
        self._skipped += is_skipped
        return is_skipped

    def observe(self, group: RolloutGroup) -> None:
        """Takes a group that has a baseline. Lost episodes say nothing about their task."""
        task, key = group.task, self._feed.key_of(group.task)
        passed = sum(task.is_passed(each.reward, each.reward_parts) for each in group.scored)
        result = self.step, passed, len(group.scored)
        if key not in self._tasks:
            if len(self._tasks) >= MAX_TASKS:
                return self._warn_that_it_is_full()
            self._tasks[key] = History(task.describe(), self._feed.sources[task.env].name, result)
        history = self._tasks[key]
        history.recent = [*history.recent, result][-RECENT_GROUPS:]
        history.groups += 1
        history.agreeing = history.agreeing + len(group.scored) if group.is_uniform else 0

    def take_metrics(self) -> dict[str, float]:
        skipped, self._skipped = self._skipped, 0
        resting = sum(history.agreeing > 0 for history in self._tasks.values())
        counts = {"skipped": skipped, "tasks": len(self._tasks), "tasks_without_spread": resting}
        return {f"curriculum/{name}": count for name, count in counts.items()}

    def save(self) -> dict[str, Any]:
        """As JSON values. Each task's chance is there for the viewer."""
        tasks = self._tasks.items()
        return {"tasks": {key: vars(own) | {"chance": self._chance(own)} for key, own in tasks}}

    def _chance(self, history: History) -> float:
        halved: float = 0.5 ** (history.agreeing / self._config.half_life)
        return max(self._config.least_chance, halved)

    def _warn_that_it_is_full(self) -> None:
        if not self._is_full:
            self._is_full = True
            log.warning(f"The curriculum keeps {MAX_TASKS:,} tasks. It never skips further ones.")
