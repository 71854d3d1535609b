"""Decides when a batch stops waiting for a slow episode, which then goes on to a later batch.

By then its first tokens may be too stale to train, such as its choice to be slow. So while slow
episodes earn clearly more than the rest of their groups, batches do wait for them.
"""

import asyncio
import logging
import math
from collections import defaultdict, deque
from collections.abc import Container, Iterable, Sequence
from statistics import fmean, stdev

from environments.outcome import Outcome, Scored
from environments.scheduling.config import RolloutConfig
from environments.scheduling.flight import Flight
from environments.scheduling.rollout_group import RolloutGroup
from environments.token_arrays import count_sampled

log = logging.getLogger(__name__)

USUAL_SHARE, PATIENCE = 0.9, 1.5
"""An episode is slow once it has run 1.5 times as long as 9 in 10 of the latest ones did."""
MOST_CARRIED = 0.25
"""Over time, no larger share of the episodes is carried. Past it, a batch waits."""
LATEST_GAINS, LEAST_GAINS, STANDARD_ERRORS = 64, 5, 3
"""Slowness pays if the mean of the latest gains is so many standard errors above 0."""
POLL_SECONDS = 0.05


class Stragglers:
    def __init__(self, config: RolloutConfig, durations: Sequence[float]) -> None:
        """`durations` is kept up to date with those of the latest episodes."""
        self._config, self._durations = config, durations
        self._half_a_batch = max(1, config.groups_per_step / 2) * config.group_size
        self._allowance, self._has_warned = self._half_a_batch, False
        self.kept_whole: Container[int] = ()
        """The environments whose hooks must see all of a group at once."""
        self.gains: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=LATEST_GAINS))
        """By environment: how much more slow episodes earned than the quick ones of their group."""

    async def gives_up_on(self, flight: Flight, task: asyncio.Task[RolloutGroup]) -> bool:
        """Waits until the group has ended, or until all that is left of it may be carried."""
        size = self._config.group_size
        self._allowance = min(self._half_a_batch, self._allowance + MOST_CARRIED * size)
        while self._config.stragglers == "carry" and not task.done():
            if self._is_slow(flight):
                flight.quick = flight.quick or list(flight.ended)
                carried = size - len(self._early(flight))
                if carried <= self._allowance and not self._slowness_pays(flight.drawn.task.env):
                    self._allowance -= carried
                    return True
            await asyncio.wait([task], timeout=POLL_SECONDS)
        self.note_end(flight)
        return False

    def split(self, flight: Flight) -> list[Outcome]:
        """Takes the episodes that can be trained now."""
        early = self._early(flight)
        flight.taken = sorted(early)
        flight.earlier = [(each.reward, _sampled_tokens(each)) for each in _scored(early.values())]
        return [early[episode] for episode in flight.taken]

    def note_end(self, flight: Flight) -> None:
        quick = [each.reward for each in _scored(map(flight.ended.get, flight.quick))]
        slow = _scored(each for n, each in flight.ended.items() if n not in flight.quick)
        if slow and (quick := quick or [reward for reward, _ in flight.earlier]):
            self.gains[flight.drawn.task.env].append(fmean(e.reward for e in slow) - fmean(quick))

    def _early(self, flight: Flight) -> dict[int, Outcome]:
        """Empty if the group must be carried whole."""
        config, scored = self._config, _scored(flight.ended.values())
        is_tied = config.fork_turns or config.first_episodes or any(e.turn_rewards for e in scored)
        is_whole = is_tied or flight.drawn.task.env in self.kept_whole or len(scored) < 2
        return {} if is_whole else flight.ended

    def _is_slow(self, flight: Flight) -> bool:
        # The first episodes to end are the quickest, and say little about the usual one.
        is_known = len(self._durations) >= min(self._half_a_batch, 128)
        if flight.waiting or not (flight.started and is_known):
            return False
        usual = sorted(self._durations)[int(USUAL_SHARE * len(self._durations))]
        youngest = asyncio.get_running_loop().time() - max(flight.started.values())
        return youngest > PATIENCE * usual

    def _slowness_pays(self, env: int) -> bool:
        if len(gains := self.gains[env]) < LEAST_GAINS:
            return False
        pays = fmean(gains) > STANDARD_ERRORS * stdev(gains) / math.sqrt(len(gains))
        if pays and not self._has_warned:
            self._has_warned = True
            log.warning(
                f"Slow episodes earn {fmean(gains):.3g} more than the rest of their groups. While "
                "that holds, steps wait for them, so that the policy learns what they do."
            )
        return pays


def _scored(outcomes: Iterable[Outcome | None]) -> list[Scored]:
    return [each for each in outcomes if isinstance(each, Scored)]


def _sampled_tokens(episode: Scored) -> int:
    return sum(count_sampled(each.masks) for each in episode.sequences)
