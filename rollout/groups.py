"""Plays groups and single episodes, with retries, and no more at once than the run allows."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, Protocol

from environments.collected import episodes_of
from environments.group_shapes import Group
from environments.outcome import Lost, Outcome, Scored, scored_data_group
from environments.task import Task
from rollout.config import RolloutConfig
from rollout.tasks import DrawnTask, TaskFeed

Play = Callable[[], Awaitable[Outcome]]

RETRIED_STAGES = {"engine", "sandbox", "parser", "worker"}
"""A reward or an agent that failed would most likely fail again."""


class Dispatcher(Protocol):
    def group(self, task: Task, group_id: str) -> AbstractAsyncContextManager[Play]: ...

    async def collect(self, task: Task, size: int) -> Any: ...


@dataclass(frozen=True)
class PlayedGroup:
    id: str
    task: Task
    data: list[Group]
    """Its ScoredDataGroups: one, unless the environment's hooks made none or several."""
    scored: list[Scored]
    lost: list[Lost] = field(default_factory=list)
    retries: int = 0

    @property
    def is_uniform(self) -> bool:
        return all(len(set(group["scores"])) == 1 for group in self.data)


class GroupPlayer:
    def __init__(self, dispatcher: Dispatcher, feed: TaskFeed, config: RolloutConfig) -> None:
        self._dispatcher, self._feed, self._config = dispatcher, feed, config
        self._room = asyncio.Semaphore(config.max_episodes)
        self._group_room = asyncio.Semaphore(config.max_episodes)
        self._collect_room = asyncio.Semaphore(max(1, config.max_episodes // config.group_size))
        self._singles = count()

    async def play_group(self, drawn: DrawnTask) -> PlayedGroup:
        source = self._feed.sources[drawn.task.env]
        played = await (self._collect(drawn) if source.collects else self._play(drawn))
        for index, group in enumerate(played.data):
            marks = {"group_id": f"{drawn.id}.{index}" if index else drawn.id, "env": source.name}
            group["group_overrides"] = (group.get("group_overrides") or {}) | marks
        return played

    async def play_once(self, task: Task) -> Outcome:
        name = f"single-{next(self._singles)}"
        async with self._group_room, self._dispatcher.group(task, name) as play:
            outcome, _ = await self._play_episode(play)
        return outcome

    async def _play(self, drawn: DrawnTask) -> PlayedGroup:
        task, size = drawn.task, self._config.group_size
        async with self._group_room, self._dispatcher.group(task, drawn.id) as play:
            tries = await asyncio.gather(*(self._play_episode(play) for _ in range(size)))
        scored = [outcome for outcome, _ in tries if isinstance(outcome, Scored)]
        lost = [outcome for outcome, _ in tries if isinstance(outcome, Lost)]
        data = []
        if scored:
            group = scored_data_group(scored, drawn.id, task.temperature)
            data = await self._feed.postprocess(task.env, group)
        return PlayedGroup(drawn.id, task, data, scored, lost, sum(n for _, n in tries))

    async def _collect(self, drawn: DrawnTask) -> PlayedGroup:
        async with self._collect_room:
            for retries in range(self._config.retries + 1):  # noqa: B007 (read after the loop)
                collected = await self._dispatcher.collect(drawn.task, self._config.group_size)
                if collected.groups or not any(map(_worth_retrying, collected.lost)):
                    break
        self._feed.add_backlog(drawn.task.env, collected.backlog)
        scored = [episode for group in collected.groups for episode in episodes_of(group)]
        task = replace(drawn.task, tools=collected.tools)
        return PlayedGroup(drawn.id, task, collected.groups, scored, collected.lost, retries)

    async def _play_episode(self, play: Play) -> tuple[Outcome, int]:
        async with self._room:
            outcome, retries = await play(), 0
            while _worth_retrying(outcome) and retries < self._config.retries:
                outcome, retries = await play(), retries + 1
        return outcome, retries


def _worth_retrying(outcome: Outcome) -> bool:
    return isinstance(outcome, Lost) and outcome.stage in RETRIED_STAGES
