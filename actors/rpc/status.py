"""What an actor tells the driver of its work, every few seconds."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

Sums = dict[str, float]


@dataclass(frozen=True)
class Status:
    in_hand: int = 0
    """Requests or episodes that it has taken and not finished."""
    sums: Sums = field(default_factory=dict)
    """Since its last status."""
    waits: dict[str, tuple[int, float]] = field(default_factory=dict)
    """By stage: how many episodes are in it, and the seconds since any of them got on."""
    cpu_share: float = 0.0

    @property
    def mean_in_hand(self) -> float:
        return self.sums.get("work_seconds", 0) / (self.sums.get("seconds") or 1)


class Meter:
    """Counts work in hand, and the seconds for which there was any."""

    def __init__(self) -> None:
        self.in_hand = 0
        self.sums: Sums = defaultdict(float)
        self._since = time.monotonic()

    @contextmanager
    def working(self) -> Iterator[None]:
        self._settle()
        self.in_hand += 1
        try:
            yield
        finally:
            self._settle()
            self.in_hand -= 1

    def status(self) -> Status:
        self._settle()
        sums, self.sums = self.sums, defaultdict(float)
        return Status(self.in_hand, sums)

    def _settle(self) -> None:
        now = time.monotonic()
        passed, self._since = now - self._since, now
        self.sums["seconds"] += passed
        if self.in_hand:
            self.sums["busy_seconds"] += passed
            self.sums["work_seconds"] += passed * self.in_hand
