"""Admits groups, plays their episodes, and hands them out as batches.

Groups are trained in the order of their admission, and no more are admitted than
`max_staleness + 1` steps can train. So no group is ever too stale, a slow one is waited for rather
than starved, and one number says where a resumed run goes on. With `max_staleness=0` this is
synchronous training.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Protocol

from environments.outcome import Lost, Outcome, Scored
from environments.task import Task
from rollout.config import RolloutConfig
from rollout.losses import LossWatch
from rollout.tasks import DrawnTask, TaskFeed

Play = Callable[[], Awaitable[Outcome]]

RETRIED_STAGES = {"engine", "sandbox", "parser", "worker"}
"""A reward or an agent that failed would most likely fail again."""


class Player(Protocol):
    def group(self, task: Task, group_id: str) -> AbstractAsyncContextManager[Play]: ...


@dataclass(frozen=True)
class PlayedGroup:
    id: str
    task: Task
    scored: list[Scored]
    lost: list[Lost]
    retries: int


@dataclass(frozen=True)
class Batch:
    groups: list[PlayedGroup]
    dropped: list[PlayedGroup]
    """Groups with fewer than two scored episodes, which have no baseline."""


class OutOfTasks(Exception):
    """The environment has too few items left for a batch."""


class Scheduler:
    def __init__(
        self, player: Player, feed: TaskFeed, config: RolloutConfig, max_staleness: int
    ) -> None:
        self._player, self._feed, self._config = player, feed, config
        self._max_staleness = max_staleness
        self._admitted: deque[tuple[DrawnTask, asyncio.Task[PlayedGroup]]] = deque()
        self._room = asyncio.Semaphore(config.max_episodes)
        self._group_room = asyncio.Semaphore(config.max_episodes)
        self._watch = LossWatch(config.max_lost_share, config.group_size * config.groups_per_step)
        self._evaluations = 0
        self.position = feed.position
        """How many tasks the batches so far have used up."""

    async def next_batch(self, steps_left: int) -> Batch:
        """Call it once the engines have the weights that will train on this batch."""
        size = self._config.groups_per_step
        window = size * min(self._max_staleness + 1, steps_left)
        batch, position = Batch([], []), self.position
        while len(batch.groups) < size:
            await self._admit(window - len(batch.groups))
            if not self._admitted:
                raise OutOfTasks
            group = await self._admitted[0][1]
            position = self._admitted.popleft()[0].position + 1
            dropped = len(group.scored) < 2
            self._watch.record(group.lost, len(group.scored), dropped)
            (batch.dropped if dropped else batch.groups).append(group)
        self.position = position
        return batch

    async def evaluate(self) -> list[PlayedGroup]:
        """Plays each held-out task once."""
        self._evaluations += 1
        groups = await asyncio.gather(
            *(
                self._play_group(task, f"eval-{self._evaluations}-{index}", 1)
                for index, task in enumerate(self._feed.eval_tasks)
            )
        )
        self._watch.check([lost for group in groups for lost in group.lost], len(groups))
        return groups

    async def aclose(self) -> None:
        playing = [group for _, group in self._admitted]
        for group in playing:
            group.cancel()
        await asyncio.gather(*playing, return_exceptions=True)

    async def _admit(self, limit: int) -> None:
        while len(self._admitted) < limit and (drawn := await self._feed.next()):
            group_id, size = f"group-{drawn.position}", self._config.group_size
            playing = asyncio.create_task(self._play_group(drawn.task, group_id, size))
            self._admitted.append((drawn, playing))

    async def _play_group(self, task: Task, group_id: str, size: int) -> PlayedGroup:
        async with self._group_room, self._player.group(task, group_id) as play:
            tries = await asyncio.gather(*(self._play_episode(play) for _ in range(size)))
        outcomes = [outcome for outcome, _ in tries]
        return PlayedGroup(
            group_id,
            task,
            scored=[outcome for outcome in outcomes if isinstance(outcome, Scored)],
            lost=[outcome for outcome in outcomes if isinstance(outcome, Lost)],
            retries=sum(retries for _, retries in tries),
        )

    async def _play_episode(self, play: Play) -> tuple[Outcome, int]:
        async with self._room:
            outcome, retries = await play(), 0
            while _worth_retrying(outcome) and retries < self._config.retries:
                outcome, retries = await play(), retries + 1
        return outcome, retries


def _worth_retrying(outcome: Outcome) -> bool:
    return isinstance(outcome, Lost) and outcome.stage in RETRIED_STAGES
