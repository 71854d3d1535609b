"""Admits groups, and hands them to a job: as batches for training, or one by one as they finish.

Groups are trained in the order of their admission, and no more are admitted than
`max_staleness + 1` steps can train. So no group is ever too stale, a slow one is waited for rather
than starved, and one number says where a resumed run starts. With `max_staleness=0` this is
synchronous training. With `stragglers=carry`, what is slow leaves that order for a later batch.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Container, Sequence
from dataclasses import dataclass, field, replace

from environments.atropos.group_shapes import Group
from environments.episode.user_code import cancel
from environments.outcome import Lost, Outcome
from environments.scheduling.algorithm import Algorithm
from environments.scheduling.config import RolloutConfig
from environments.scheduling.curriculum import Curriculum
from environments.scheduling.failures import FailureMonitor
from environments.scheduling.flight import Flight
from environments.scheduling.groups import Dispatcher, GroupRunner, RolloutGroup
from environments.scheduling.ledger import Ledger
from environments.scheduling.stragglers import Stragglers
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

    def bound_staleness(self, oldest_version: int) -> None:
        """Has the trainer leave out the late episodes' tokens from before that version."""
        for group in (group for late in self.groups if late.is_late for group in late.data):
            group["group_overrides"]["oldest_version"] = oldest_version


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
        self._admitted: deque[tuple[Flight, asyncio.Task[RolloutGroup]]] = deque()
        self.carried: dict[Flight, asyncio.Task[RolloutGroup]] = {}
        self.stragglers = Stragglers(config, self._runner.durations)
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

    async def next_batch(
        self, steps_ahead: int, resamples: int = 0, is_last: bool = False
    ) -> Batch:
        """Returns the next batch. Call it once the engines have the weights that will train on it.

        `steps_ahead` later batches are started too. `resamples` batches' worth of groups may be
        replaced for having no spread in their scores. The last batch waits for all that is carried.
        """
        size = self._config.groups_per_step
        batch, position = Batch(), self.position
        while len(batch.groups) < size:
            await self.admit(size * (1 + steps_ahead) - len(batch.groups))
            flight, running = self._admitted[0]
            if is_last or not await self.stragglers.gives_up_on(flight, running):
                self._sort_into(batch, await running, resamples * size)
            else:
                if outcomes := self.stragglers.split(flight):
                    early = await self._runner.early_part(flight.drawn, outcomes)
                    self._sort_into(batch, await self._prepared(early), resamples * size)
                self.carried[flight] = running
            position = self._admitted.popleft()[0].drawn.position
        for flight, running in list(self.carried.items()):
            if is_last or running.done():
                self._sort_into(batch, replace(await running, is_late=True), 0)
                self.stragglers.note_end(flight)
                del self.carried[flight]
        self.position = position
        self._settle(batch)
        return batch

    def carry_on(self, flight: Flight) -> None:
        """Runs what an earlier driver was carrying."""
        self.carried[flight] = asyncio.create_task(self._run(flight))
        self.ledger.admitted += self._config.group_size - len(flight.taken)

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
        return [flight.drawn for flight, _ in self._admitted]

    def ledger_metrics(self) -> dict[str, float]:
        """Returns the episode counts and the data position as of the latest batch."""
        pending = (len(self._admitted) + len(self.carried)) * self._config.group_size
        pending -= sum(len(flight.taken) for flight in self.carried)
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
                flight = Flight(drawn)
                self._admitted.append((flight, asyncio.create_task(self._run(flight))))
                self.ledger.admitted += self._config.group_size
        if not self._admitted:
            raise OutOfTasks

    async def withdraw(self) -> list[Task]:
        """Cancels the groups that are still running, and returns their tasks."""
        running = [(flight, group) for flight, group in self._admitted if not group.done()]
        self._admitted = deque(entry for entry in self._admitted if entry[1].done())
        await cancel([group for _, group in running])
        return [flight.drawn.task for flight, _ in running]

    async def aclose(self) -> None:
        await cancel([group for _, group in (*self._admitted, *self.carried.items())])

    async def _run(self, flight: Flight) -> RolloutGroup:
        return await self._prepared(await self._runner.run_group(flight.drawn, flight))

    def _sort_into(self, batch: Batch, group: RolloutGroup, most_resampled: int) -> None:
        compared = len(group.scored) + len(group.elsewhere)
        dropped = compared < (self.algorithm or Algorithm).least_episodes or not group.data
        self._record(group.lost, len(group.scored), dropped)
        if self.curriculum and not dropped:
            self.curriculum.observe(group)
        if dropped:
            batch.dropped.append(group)
        elif group.is_uniform and len(batch.resampled) < most_resampled:
            batch.resampled.append(group)
        else:
            batch.groups.append(group)

    async def _prepared(self, group: RolloutGroup) -> RolloutGroup:
        return await self._runner.prepare(group, self.algorithm) if self.algorithm else group

    def _settle(self, batch: Batch) -> None:
        for index, group in enumerate(batch.all_groups):
            self.ledger.settle(group, trained=index < len(batch.groups))
            # It may have stopped early, or its environment may have chosen its size.
            admitted = group.size or self._config.group_size
            self.ledger.admitted += len(group.scored + group.lost) - admitted
