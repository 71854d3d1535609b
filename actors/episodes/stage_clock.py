"""Notes which stage each episode is in, for its timing and for the watchdog."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from environments.outcome import Timing


class EpisodeClock:
    """An episode is in one stage at a time, until it enters the next."""

    def __init__(self, left_at: dict[str, float]) -> None:
        self.timing = Timing(time.time())
        self.stage: str | None = None
        self.since = self.timing.started
        self._left_at = left_at

    def enter(self, stage: str | None) -> None:
        now = time.time()
        if self.stage:
            offset, seconds = self.since - self.timing.started, now - self.since
            self.timing.spans.append((self.stage, round(offset, 4), round(seconds, 4)))
            self._left_at[self.stage] = now
        self.stage, self.since = stage, now


class StageClocks:
    """Tracks the clocks of all the episodes that one worker is running."""

    def __init__(self) -> None:
        self._running: set[EpisodeClock] = set()
        self._left_at: dict[str, float] = {}

    def __len__(self) -> int:
        return len(self._running)

    @contextmanager
    def episode(self) -> Iterator[EpisodeClock]:
        clock = EpisodeClock(self._left_at)
        self._running.add(clock)
        try:
            yield clock
        finally:
            clock.enter(None)
            self._running.remove(clock)

    def waits(self) -> dict[str, tuple[int, float]]:
        entered: dict[str, list[float]] = {}
        for clock in self._running:
            if clock.stage:
                entered.setdefault(clock.stage, []).append(clock.since)
        now = time.time()
        return {
            stage: (len(times), now - max(min(times), self._left_at.get(stage, 0)))
            for stage, times in entered.items()
        }
