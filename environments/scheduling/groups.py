"""Runs groups and single episodes, with retries and within the run's concurrency limit."""

import asyncio
import math
import time
import uuid
from collections import deque
from collections.abc import Awaitable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

from environments.atropos.collected import episodes_of
from environments.atropos.group_shapes import Group
from environments.episode.forks import WHOLE, Fork, Leg
from environments.episode.scoring import GroupRewards, rescored
from environments.messages import Tools
from environments.outcome import EpisodeLost, Lost, Outcome, Scored, scored_data_group
from environments.scheduling.algorithm import Algorithm
from environments.scheduling.config import RolloutConfig
from environments.scheduling.flight import LATEST_DURATIONS, Flight, Slots
from environments.scheduling.group_plans import Independent, plan_of
from environments.scheduling.rollout_group import RolloutGroup as RolloutGroup
from environments.scheduling.tasks import DrawnTask, TaskFeed
from environments.task import Task
from environments.token_arrays import as_list


class RunEpisode(Protocol):
    def __call__(self, episode: int, leg: Leg = WHOLE, /) -> Awaitable[Outcome | Fork]:
        """Runs an episode, given its index in the group, or one leg of it."""


SINGLE = "single-"
"""Begins the id of an evaluation's episode whose task has no name."""
RETRIED_STAGES = {"engine", "sandbox", "parser", "teacher", "worker"}
"""A reward or an agent that failed would most likely fail again."""


@dataclass(frozen=True)
class Collected:
    """What an environment's own `collect_trajectories` made of one item."""

    groups: list[Group] = field(default_factory=list)
    lost: list[Lost] = field(default_factory=list)
    backlog: list[bytes] = field(default_factory=list)
    """The pickled items that the environment wants to run next."""
    tools: Tools = field(default_factory=list)


class Dispatcher(Protocol):
    """Decides where episodes run: on a cluster's actors, or in this process."""

    def group(self, task: Task, group_id: str) -> AbstractAsyncContextManager[RunEpisode]: ...

    async def collect(self, task: Task, size: int) -> Collected: ...

    async def score_group(self, task: Task, episodes: Sequence[Scored]) -> GroupRewards | Lost: ...

    def forget(self, group_ids: Iterable[str]) -> None: ...


class GroupRunner:
    def __init__(self, dispatcher: Dispatcher, feed: TaskFeed, config: RolloutConfig) -> None:
        self._dispatcher, self._feed, self._config = dispatcher, feed, config
        self._plan = plan_of(config)
        self.durations: deque[float] = deque(maxlen=LATEST_DURATIONS)
        self._episode_slots = Slots(config.max_episodes, self.durations)
        self._group_slots = asyncio.Semaphore(config.max_episodes)
        self._collect_slots = Slots(
            max(1, config.max_episodes // config.group_size), self.durations
        )

    async def run_group(self, drawn: DrawnTask, flight: Flight | None = None) -> RolloutGroup:
        """Leaves out the episodes that are taken from `flight` meanwhile."""
        flight, started = flight or Flight(drawn), time.monotonic()
        collects = self._feed.sources[drawn.task.env].collects
        rollout = await (self._collect(flight) if collects else self._roll_out(flight))
        rollout = self._marked(rollout, f"{drawn.id}.late" if flight.taken else drawn.id)
        return replace(rollout, seconds=time.monotonic() - started)

    async def early_part(self, drawn: DrawnTask, outcomes: Sequence[Outcome]) -> RolloutGroup:
        rollout = await self._group_of(drawn, outcomes)
        return self._marked(replace(rollout, size=len(outcomes)), drawn.id)

    async def prepare(self, rollout: RolloutGroup, algorithm: Algorithm) -> RolloutGroup:
        """If the algorithm still fails after the retries, all the group's episodes are lost."""
        tries = _RetryBudget(self._config)
        while True:
            try:
                return replace(rollout, data=[await algorithm.prepare(g) for g in rollout.data])
            except EpisodeLost as error:
                if not tries.allow_another([error.lost]):
                    lost = rollout.lost + [error.lost] * len(rollout.scored)
                    return replace(rollout, data=[], scored=[], lost=lost)

    async def run_once(self, task: Task) -> Outcome:
        """Runs one episode. A named task resumes from the snapshot that an earlier driver left."""
        name = task.name or f"{SINGLE}{uuid.uuid4().hex[:12]}"
        async with self._group_slots, self._dispatcher.group(task, name) as run_episode:
            outcome, _ = await self._run_with_retries(run_episode, 0)
        self._dispatcher.forget([name])
        assert not isinstance(outcome, Fork)
        if isinstance(outcome, Scored):
            return outcome.converted(as_list)
        return replace(outcome, item=task.describe()) if isinstance(outcome, Lost) else outcome

    async def _roll_out(self, flight: Flight) -> RolloutGroup:
        drawn = flight.drawn
        retries: list[int] = []

        async def run_leg(episode: int, leg: Leg) -> Outcome | Fork:
            ended, count = await self._run_with_retries(run, episode, leg, flight)
            retries.append(count)
            if not isinstance(ended, Fork):
                flight.ended[episode] = ended
            return ended

        plan = Independent(self._config, flight.taken) if flight.taken else self._plan
        async with self._group_slots, self._dispatcher.group(drawn.task, drawn.id) as run:
            outcomes = await plan.run(run_leg)
        if flight.taken:
            outcomes = [flight.ended[n] for n in sorted(flight.ended.keys() - flight.taken)]
        rollout = replace(await self._group_of(drawn, outcomes), retries=sum(retries))
        return replace(
            rollout, size=len(outcomes) if flight.taken else None, elsewhere=flight.earlier
        )

    async def _group_of(self, drawn: DrawnTask, outcomes: Sequence[Outcome]) -> RolloutGroup:
        task = drawn.task
        scored = [outcome for outcome in outcomes if isinstance(outcome, Scored)]
        lost = [outcome for outcome in outcomes if isinstance(outcome, Lost)]
        data: list[Group] = []
        try:
            if scored:
                scored = await self._score_together(task, scored)
                data = await self._postprocess(drawn, scored)
        except EpisodeLost as error:
            scored, lost = [], lost + [error.lost] * len(scored)
        return RolloutGroup(drawn.id, task, data, scored, lost)

    def _marked(self, rollout: RolloutGroup, group_id: str) -> RolloutGroup:
        task, source = rollout.task, self._feed.sources[rollout.task.env]
        rollout.lost[:] = [replace(lost, item=task.describe()) for lost in rollout.lost]
        for index, group in enumerate(rollout.data):
            name = f"{group_id}.{index}" if index else group_id
            marks: dict[str, Any] = {"group_id": name, "env": source.name}
            if task.success_part:
                marks["success_part"] = task.success_part
            if rollout.elsewhere:
                marks["other_episodes"] = rollout.elsewhere
            if rollout.lost:
                marks["lost"] = [
                    {"stage": lost.stage, "cause": lost.cause, "item": lost.item}
                    for lost in rollout.lost
                ]
            own = group.get("group_overrides") or {}
            keeps_own = source.collects and not self._feed.resumes_by_id
            group["group_overrides"] = marks | own if keeps_own else own | marks
        return rollout

    async def _score_together(self, task: Task, scored: list[Scored]) -> list[Scored]:
        if getattr(self._feed.sources[task.env].env, "compute_group_reward", None) is None:
            return scored
        rewards = await self._dispatcher.score_group(task, scored)
        if isinstance(rewards, Lost):
            raise EpisodeLost(rewards)
        return rescored(scored, rewards)

    async def _postprocess(self, drawn: DrawnTask, scored: list[Scored]) -> list[Group]:
        has_hook = self._feed.postprocesses(drawn.task.env)
        group = scored_data_group(scored, drawn.id, drawn.task.temperature, may_be_edited=has_hook)
        try:
            groups = await self._feed.postprocess(drawn.task.env, group)
            for each in groups:
                scores = each["scores"] = list(map(float, each["scores"]))
                if len(scores) != len(each["tokens"]) or not all(map(math.isfinite, scores)):
                    raise ValueError(f"each sequence needs one finite score, not {scores}")
        except Exception as error:
            lost = Lost.to(error, "reward")
            raise EpisodeLost(replace(lost, cause=f"postprocess_histories: {lost.cause}")) from None
        return groups

    async def _collect(self, flight: Flight) -> RolloutGroup:
        drawn, tries = flight.drawn, _RetryBudget(self._config)

        async def attempts() -> Collected:
            while True:
                collected = await self._dispatcher.collect(drawn.task, self._config.group_size)
                if collected.groups or not tries.allow_another(collected.lost):
                    return collected

        collected = await self._collect_slots.run(attempts, flight, 0)
        self._feed.add_backlog(drawn.task.env, collected.backlog, drawn.id)
        scored = [episode for group in collected.groups for episode in episodes_of(group)]
        task = replace(drawn.task, tools=collected.tools)
        return RolloutGroup(drawn.id, task, collected.groups, scored, collected.lost, tries.retries)

    async def _run_with_retries(
        self, run: RunEpisode, episode: int, leg: Leg = WHOLE, flight: Flight | None = None
    ) -> tuple[Outcome | Fork, int]:
        tries = _RetryBudget(self._config)
        # A dispatcher that cannot fork need not know of legs.
        attempt = partial(run, episode) if leg is WHOLE else partial(run, episode, leg)

        async def attempts() -> tuple[Outcome | Fork, int]:
            outcome = await attempt()
            while isinstance(outcome, Lost) and tries.allow_another([outcome]):
                outcome = await attempt()
            return outcome, tries.retries

        return await self._episode_slots.run(attempts, flight, episode)


class _RetryBudget:
    """Counts retries. Actor deaths have their own budget, since one fails many healthy episodes."""

    def __init__(self, config: RolloutConfig) -> None:
        self._left = {False: config.retries, True: config.retries_after_death}
        self.retries = 0

    def allow_another(self, failures: Sequence[Lost]) -> bool:
        lost = next((lost for lost in failures if lost.stage in RETRIED_STAGES), None)
        if lost is None or not self._left[lost.by_death]:
            return False
        self._left[lost.by_death] -= 1
        self.retries += 1
        return True
