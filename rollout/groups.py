"""Plays groups and single episodes, with retries, and no more at once than the run allows."""

import asyncio
import uuid
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from environments.collected import episodes_of
from environments.group_shapes import Group
from environments.outcome import Lost, Outcome, Scored, scored_data_group
from environments.task import Task
from rollout.config import RolloutConfig
from rollout.tasks import DrawnTask, TaskFeed

Play = Callable[[int], Awaitable[Outcome]]
"""Takes the episode's number in its group."""

RETRIED_STAGES = {"engine", "sandbox", "parser", "worker"}
"""A reward or an agent that failed would most likely fail again."""


class Dispatcher(Protocol):
    def group(self, task: Task, group_id: str) -> AbstractAsyncContextManager[Play]: ...

    async def collect(self, task: Task, size: int) -> Any: ...

    def forget(self, group_ids: Iterable[str]) -> None: ...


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

    async def play_group(self, drawn: DrawnTask) -> PlayedGroup:
        source = self._feed.sources[drawn.task.env]
        played = await (self._collect(drawn) if source.collects else self._play(drawn))
        for index, group in enumerate(played.data):
            name = f"{drawn.id}.{index}" if index else drawn.id
            marks: dict[str, Any] = {"group_id": name, "env": source.name}
            if played.lost:
                marks["lost"] = [{"stage": lost.stage, "cause": lost.cause} for lost in played.lost]
            group["group_overrides"] = (group.get("group_overrides") or {}) | marks
        return played

    async def play_once(self, task: Task) -> Outcome:
        """A task with a name goes on from the snapshot that an earlier driver left of it."""
        name = task.name or f"single-{uuid.uuid4().hex[:12]}"
        async with self._group_room, self._dispatcher.group(task, name) as play:
            outcome, _ = await self._play_episode(play, 0)
        self._dispatcher.forget([name])
        return outcome

    async def _play(self, drawn: DrawnTask) -> PlayedGroup:
        task, size = drawn.task, self._config.group_size
        async with self._group_room, self._dispatcher.group(task, drawn.id) as play:
            tries = await asyncio.gather(*(self._play_episode(play, n) for n in range(size)))
        scored = [outcome for outcome, _ in tries if isinstance(outcome, Scored)]
        lost = [outcome for outcome, _ in tries if isinstance(outcome, Lost)]
        data = []
        if scored:
            group = scored_data_group(scored, drawn.id, task.temperature)
            data = await self._feed.postprocess(task.env, group)
        return PlayedGroup(drawn.id, task, data, scored, lost, sum(n for _, n in tries))

    async def _collect(self, drawn: DrawnTask) -> PlayedGroup:
        tries = _Tries(self._config)
        async with self._collect_room:
            while True:
                collected = await self._dispatcher.collect(drawn.task, self._config.group_size)
                if collected.groups or not tries.allow_another(collected.lost):
                    break
        self._feed.add_backlog(drawn.task.env, collected.backlog)
        scored = [episode for group in collected.groups for episode in episodes_of(group)]
        task = replace(drawn.task, tools=collected.tools)
        return PlayedGroup(drawn.id, task, collected.groups, scored, collected.lost, tries.retries)

    async def _play_episode(self, play: Play, episode: int) -> tuple[Outcome, int]:
        tries = _Tries(self._config)
        async with self._room:
            outcome = await play(episode)
            while isinstance(outcome, Lost) and tries.allow_another([outcome]):
                outcome = await play(episode)
        return outcome, tries.retries


class _Tries:
    """Deaths have an allowance of their own, since one takes many blameless episodes with it."""

    def __init__(self, config: RolloutConfig) -> None:
        self._left = {False: config.retries, True: config.retries_after_death}
        self.retries = 0

    def allow_another(self, losses: Sequence[Lost]) -> bool:
        lost = next((lost for lost in losses if lost.stage in RETRIED_STAGES), None)
        if lost is None or not self._left[lost.by_death]:
            return False
        self._left[lost.by_death] -= 1
        self.retries += 1
        return True
