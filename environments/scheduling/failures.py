"""Stops a run that loses too many episodes, and says why they were lost."""

import logging
from collections import Counter, deque
from collections.abc import Sequence

from environments.outcome import Lost
from environments.scheduling.errors import RunError

log = logging.getLogger(__name__)

MIN_WINDOW = 32
MAX_DROPPED_IN_A_ROW = 100
MAX_CAUSES_LOGGED = 20


class FailureMonitor:
    """Watches the latest `window` episodes, so that a long healthy past cannot hide an outage."""

    def __init__(self, max_share: float, window: int) -> None:
        self._max_share, self._window = max_share, max(window, MIN_WINDOW)
        self._latest: deque[Lost | None] = deque(maxlen=self._window)
        self._dropped_in_a_row = 0
        self._logged: set[str] = set()

    def record(self, lost: Sequence[Lost], scored: int, dropped: bool = False) -> None:
        self._latest.extend([None] * scored + list(lost))
        self._dropped_in_a_row = self._dropped_in_a_row + 1 if dropped else 0
        for cause in map(_with_item, lost):
            if cause not in self._logged and len(self._logged) < MAX_CAUSES_LOGGED:
                self._logged.add(cause)
                log.warning(f"Lost an episode {cause}")
        if (count := len(self._latest) - self._latest.count(None)) > self._max_share * self._window:
            share = f"rollout.max_lost_share={self._max_share}"
            raise self.stop(f"{count} of the latest {self._window} episodes were lost ({share})")
        if self._dropped_in_a_row >= MAX_DROPPED_IN_A_ROW:
            raise self.stop(
                f"{MAX_DROPPED_IN_A_ROW} groups in a row had under two scored episodes, "
                "or were dropped by the environment"
            )

    def stop(self, headline: str) -> RunError:
        """Returns an error that names the most common recent failure, with its traceback."""
        lost = [outcome for outcome in self._latest if outcome]
        if not lost:
            return RunError(headline)
        ((cause, count),) = Counter(map(_describe, lost)).most_common(1)
        sample = next(outcome for outcome in lost if _describe(outcome) == cause)
        return RunError(
            f"{headline}. {count} were lost {_with_item(sample)}\n{sample.details}".strip()
        )


def _with_item(lost: Lost) -> str:
    """Describes a failure, and names the task if the user's code or data may be the cause."""
    names_item = lost.item and lost.stage in ("reward", "agent")
    return _describe(lost) + (f" (task {lost.item})" if names_item else "")


def _describe(lost: Lost) -> str:
    return f"at the {lost.stage} stage: {lost.cause}"
