"""Every few seconds, each actor reports its status to the driver."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

Sums = dict[str, float]


@dataclass(frozen=True)
class Status:
    in_flight: int = 0
    """This counts the requests or episodes that the actor has accepted and not finished."""
    sums: Sums = field(default_factory=dict)
    """These counters cover the time since the previous status."""
    waits: dict[str, tuple[int, float]] = field(default_factory=dict)
    """Each stage maps to its number of episodes, and the seconds since any of them advanced."""
    cpu_share: float = 0.0

    @property
    def mean_in_flight(self) -> float:
        return self.sums.get("work_seconds", 0) / (self.sums.get("seconds") or 1)

    @property
    def busy_share(self) -> float:
        return self.sums.get("busy_seconds", 0) / (self.sums.get("seconds") or 1)


class Meter:
    """Counts the work in flight, and the seconds for which there was any."""

    def __init__(self) -> None:
        self.in_flight = 0
        self.sums: Sums = defaultdict(float)
        self._since = time.monotonic()

    @contextmanager
    def working(self) -> Iterator[None]:
        self._accumulate()
        self.in_flight += 1
        try:
            yield
        finally:
            self._accumulate()
            self.in_flight -= 1

    def status(self) -> Status:
        self._accumulate()
        sums, self.sums = self.sums, defaultdict(float)
        return Status(self.in_flight, sums)

    def _accumulate(self) -> None:
        now = time.monotonic()
        passed, self._since = now - self._since, now
        self.sums["seconds"] += passed
        if self.in_flight:
            self.sums["busy_seconds"] += passed
            self.sums["work_seconds"] += passed * self.in_flight
