"""Stops a run that loses too many episodes, and says why they were lost."""

import logging
from collections import Counter, deque
from collections.abc import Sequence

from environments.outcome import Lost
from rollout.errors import RunError

log = logging.getLogger(__name__)

MIN_WINDOW = 32
MAX_DROPPED_IN_A_ROW = 100
MAX_CAUSES_LOGGED = 20


class LossWatch:
    """Judges the latest `window` episodes, so that a long healthy past cannot hide an outage."""

    def __init__(self, max_share: float, window: int) -> None:
        self._max_share = max_share
        self._latest: deque[Lost | None] = deque(maxlen=max(window, MIN_WINDOW))
        self._dropped_in_a_row = 0
        self._logged: set[str] = set()

    def record(self, lost: Sequence[Lost], scored: int, dropped: bool) -> None:
        self._latest.extend([None] * scored + list(lost))
        self._dropped_in_a_row = self._dropped_in_a_row + 1 if dropped else 0
        latest_lost = [outcome for outcome in self._latest if outcome]
        self.check(latest_lost, self._latest.maxlen or 0)
        if self._dropped_in_a_row >= MAX_DROPPED_IN_A_ROW:
            headline = f"{MAX_DROPPED_IN_A_ROW} groups in a row had under two scored episodes"
            raise _stop(headline, latest_lost)

    def check(self, lost: Sequence[Lost], played: int) -> None:
        if len(lost) > self._max_share * played:
            share = f"rollout.max_lost_share={self._max_share}"
            raise _stop(f"{len(lost)} of the latest {played} episodes were lost ({share})", lost)
        for cause in map(_describe, lost):
            if cause not in self._logged and len(self._logged) < MAX_CAUSES_LOGGED:
                self._logged.add(cause)
                log.warning(f"Lost an episode {cause}")


def _describe(lost: Lost) -> str:
    return f"at the {lost.stage} stage: {lost.cause}"


def _stop(headline: str, lost: Sequence[Lost]) -> RunError:
    ((cause, count),) = Counter(map(_describe, lost)).most_common(1)
    details = next(outcome.details for outcome in lost if _describe(outcome) == cause)
    return RunError(f"{headline}. {count} were lost {cause}\n{details}".strip())
