"""How a group spends its episodes: all at once, a few first, or as branches of each other."""

import asyncio
from collections.abc import Awaitable, Callable, Container, Iterable
from dataclasses import replace
from typing import Protocol

from environments.episode.forks import WHOLE, Fork, Leg, Stop
from environments.outcome import Branch, Outcome, Scored
from environments.scheduling.config import RolloutConfig

RunLeg = Callable[[int, Leg], Awaitable[Outcome | Fork]]
"""Runs a leg of the numbered episode, with retries. Only a leg that has a stop gives a Fork."""


class GroupPlan(Protocol):
    async def run(self, run_leg: RunLeg) -> list[Outcome]: ...


def plan_of(config: RolloutConfig) -> GroupPlan:
    if config.fork_turns:
        return Branching(config)
    return StopsEarly(config) if config.first_episodes else Independent(config)


class Independent:
    def __init__(self, config: RolloutConfig, taken: Container[int] = ()) -> None:
        self._episodes = [number for number in range(config.group_size) if number not in taken]

    async def run(self, run_leg: RunLeg) -> list[Outcome]:
        return await _whole(run_leg, self._episodes)


class StopsEarly:
    """Grows to the group's size unless all of its first episodes earn the same."""

    def __init__(self, config: RolloutConfig) -> None:
        self._size, self._first = config.group_size, config.first_episodes or config.group_size

    async def run(self, run_leg: RunLeg) -> list[Outcome]:
        first = await _whole(run_leg, range(self._first))
        earned = [(each.reward, *each.turn_rewards) for each in first if isinstance(each, Scored)]
        if len(earned) == len(first) and len(set(earned)) == 1:
            return first
        return first + await _whole(run_leg, range(self._first, self._size))


class Branching:
    """A leg that ends before its fork, scored or lost, is the outcome of all its branches."""

    def __init__(self, config: RolloutConfig) -> None:
        self._size, self._width = config.group_size, config.fork_width
        self._turns, self._max_bytes = config.fork_turns or [], config.snapshot_mb << 20

    async def run(self, run_leg: RunLeg) -> list[Outcome]:
        return await self._branches(run_leg, range(self._size), None, Branch([], []))

    async def _branches(
        self, run_leg: RunLeg, episodes: range, start: Fork | None, above: Branch
    ) -> list[Outcome]:
        ahead = self._turns[len(above.path) :]
        earliest = start.turn + 1 if start else 1  # The fork before may have come late.
        leg = Leg(start, Stop(max(ahead[0], earliest), self._max_bytes) if ahead else None)
        leaves = self._width ** len(ahead)

        async def grow(index: int) -> list[Outcome]:
            own, path = episodes[index * leaves :][:leaves], [*above.path, index]
            ended = await run_leg(own[0], leg)
            if isinstance(ended, Fork):
                below = Branch(path, [*above.forked_after, ended.turn])
                return await self._branches(run_leg, own, ended, below)
            if isinstance(ended, Scored):
                ended = replace(ended, branch=Branch(path, above.forked_after))
            return [ended] * leaves

        grown = await asyncio.gather(*map(grow, range(len(episodes) // leaves)))
        return [outcome for outcomes in grown for outcome in outcomes]


async def _whole(run_leg: RunLeg, episodes: Iterable[int]) -> list[Outcome]:
    ended = await asyncio.gather(*(run_leg(episode, WHOLE) for episode in episodes))
    return [outcome for outcome in ended if not isinstance(outcome, Fork)]
