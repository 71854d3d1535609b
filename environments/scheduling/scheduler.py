"""Admits groups, and hands them to a job: as batches for training, or one by one as they finish.

Groups are trained in the order of their admission, and no more are admitted than
`max_staleness + 1` steps can train. So no group is ever too stale, a slow one is waited for rather
than starved, and one number says where a resumed run starts. With `max_staleness=0` this is
synchronous training.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Container, Sequence
from dataclasses import dataclass, field

from environments.atropos.group_shapes import Group
from environments.episode.user_code import cancel
from environments.outcome import Lost, Outcome
from environments.scheduling.algorithm import Algorithm
from environments.scheduling.config import RolloutConfig
from environments.scheduling.curriculum import Curriculum
from environments.scheduling.failures import FailureMonitor
from environments.scheduling.groups import Dispatcher, GroupRunner, RolloutGroup
from environments.scheduling.ledger import Ledger
from environments.scheduling.tasks import DrawnTask, TaskFeed
from environments.task import Task


@dataclass(frozen=True)
class Batch:
    groups: list[RolloutGroup] = field(default_factory=list)
    dropped: list[RolloutGroup] = field(default_factory=list)
    """Groups with too few episodes for a baseline, or that the environment or job rejected."""
    resampled: list[RolloutGroup] = field(default_factory=list)
    """Groups that dynamic sampling replaced because all their rewards were equal."""

    @property
    def data(self) -> list[Group]:
        return [group for rollout in self.groups for group in rollout.data]

    @property
    def all_groups(self) -> list[RolloutGroup]:
        return self.groups + self.dropped + self.resampled


class OutOfTasks(Exception):
    """The environments have no more items for now."""


class Scheduler:
    def __init__(
        self,
        dispatcher: Dispatcher,
        feed: TaskFeed,
        config: RolloutConfig,
        on_lost: Callable[[Sequence[Lost]], None] | None = None,
    ) -> None:
        """`on_lost` replaces the monitor that stops a run when too many episodes are lost."""
        self._feed, self._config = feed, config
        self._runner = GroupRunner(dispatcher, feed, config)
        self._admitted: deque[tuple[DrawnTask, asyncio.Task[RolloutGroup]]] = deque()
        self.failures = FailureMonitor(
            config.max_lost_share, config.group_size * config.groups_per_step
        )
        self._record = (lambda lost, *_: on_lost(lost)) if on_lost else self.failures.record
        self.position = feed.position
        """The number of items that the batches so far have consumed."""
        self.ledger = Ledger()
        self.algorithm: Algorithm | None = None
        """A training job sets this before it asks for a batch."""
        self.curriculum: Curriculum | None = None

    async def next_batch(self, steps_ahead: int, resamples: int = 0) -> Batch:
        """Returns the next batch. Call it once the engines have the weights that will train on it.

        `steps_ahead` later batches are started too. `resamples` batches' worth of groups may be
        replaced for having no spread in their scores.
        """
        size = self._config.groups_per_step
        batch, position = Batch(), self.position
        while len(batch.groups) < size:
            await self.admit(size * (1 + steps_ahead) - len(batch.groups))
            group = await self._admitted[0][1]
            position = self._admitted.popleft()[0].position
            dropped = len(group.scored) < (self.algorithm or Algorithm).least_episodes
            dropped |= not group.data
            self._record(group.lost, len(group.scored), dropped)
            if self.curriculum and not dropped:
                self.curriculum.observe(group)
            if dropped:
                batch.dropped.append(group)
            elif group.is_uniform and len(batch.resampled) < resamples * size:
                batch.resampled.append(group)
            else:
                batch.groups.append(group)
        self.position = position
        self._settle(batch)
        return batch

    async def adopt(self, next_batch: Callable[[], Awaitable[Batch]]) -> Batch:
        """Like `next_batch`, for groups that were rolled out elsewhere."""
        batch = Batch()
        while not batch.groups:
            given = await next_batch()
            batch.dropped.extend(given.dropped)
            for group in await asyncio.gather(*map(self._prepared, given.groups)):
                self._record(group.lost, len(group.scored), not group.data)
                (batch.groups if group.data else batch.dropped).append(group)
        return batch

    @property
    def admitted(self) -> list[DrawnTask]:
        """Returns the tasks of the groups that have started and are in no batch yet."""
        return [drawn for drawn, _ in self._admitted]

    def ledger_metrics(self) -> dict[str, float]:
        """Returns the episode counts and the data position as of the latest batch."""
        pending = len(self._admitted) * self._config.group_size
        return self.ledger.metrics(pending) | {"data/position": self.position}

    async def next_finished(self, wanted: int, skip: Container[str] = ()) -> RolloutGroup:
        """Returns the next group to finish. Keeps up to `wanted` running, but none in `skip`."""
        most = -(-self._config.max_episodes // self._config.group_size)
        await self.admit(min(wanted, most), skip)
        await asyncio.wait([g for _, g in self._admitted], return_when=asyncio.FIRST_COMPLETED)
        ended = next(entry for entry in self._admitted if entry[1].done())
        self._admitted.remove(ended)
        group = ended[1].result()
        self._record(group.lost, len(group.scored), not group.data)
        return group

    async def run_once(self, task: Task) -> Outcome:
        outcome = await self._runner.run_once(task)
        lost = [outcome] if isinstance(outcome, Lost) else []
        self._record(lost, 1 - len(lost), False)
        return outcome

    async def admit(self, limit: int, skip: Container[str] = ()) -> None:
        """Starts groups until `limit` are admitted. Raises OutOfTasks if that leaves none."""
        while len(self._admitted) < limit and (drawn := await self._feed.next()):
            if not (drawn.id in skip or (self.curriculum and self.curriculum.skips(drawn))):
                self._admitted.append((drawn, asyncio.create_task(self._run(drawn))))
                self.ledger.admitted += self._config.group_size
        if not self._admitted:
            raise OutOfTasks

    async def withdraw(self) -> list[Task]:
        """Cancels the groups that are still running, and returns their tasks."""
        running = [(drawn, group) for drawn, group in self._admitted if not group.done()]
        self._admitted = deque(entry for entry in self._admitted if entry[1].done())
        await cancel([group for _, group in running])
        return [drawn.task for drawn, _ in running]

    async def aclose(self) -> None:
        await cancel([group for _, group in self._admitted])

    async def _run(self, drawn: DrawnTask) -> RolloutGroup:
        return await self._prepared(await self._runner.run_group(drawn))

    async def _prepared(self, group: RolloutGroup) -> RolloutGroup:
        return await self._runner.prepare(group, self.algorithm) if self.algorithm else group

    def _settle(self, batch: Batch) -> None:
        for index, group in enumerate(batch.all_groups):
            self.ledger.settle(group, trained=index < len(batch.groups))
            # It may have stopped early, or its environment may have chosen its size.
            self.ledger.admitted += len(group.scored + group.lost) - self._config.group_size
