"""Aggregates the actors' status reports for the metrics, the watchdog and Ray's gauges."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from statistics import fmean

from actors.rpc.handle import Handle
from actors.rpc.registry import Role
from actors.rpc.status import Meter, Status, Sums

_BUSY: Mapping[str, str] = {
    "engine": "busy/engines",
    "teacher": "busy/teachers",
    "trainer": "busy/trainer",
    "sandbox pool": "busy/sandboxes",
    "reward actor": "busy/rewards",
    "environment": "busy/rewards",
}
_LOADS = {"engine": "load/engines", "sandbox pool": "load/sandboxes"}


class Activity:
    def __init__(self) -> None:
        self.trainer = Meter()
        self._latest: dict[Handle, tuple[Role, Status, float]] = {}
        self._sums: dict[str, Sums] = defaultdict(lambda: defaultdict(float))
        self._driver_waits: dict[str, float] = {}

    def record(self, role: Role, actor: Handle, status: Status) -> None:
        self._latest[actor] = role, status, time.monotonic()
        self._add(role, status.sums)

    def forget(self, actor: Handle) -> None:
        self._latest.pop(actor, None)

    def statuses(self, role: Role) -> list[Status]:
        return [status for own, status, _ in self._latest.values() if own == role]

    def note_loads(self, loads: Mapping[str, float]) -> None:
        for role, load in loads.items():
            self._add(role, {"load": load, "loads": 1})

    def note_queued(self, seconds: float) -> None:
        self._add("queue", {"seconds": seconds, "episodes": 1})

    @contextmanager
    def driver_waits_for(self, stage: str) -> Iterator[None]:
        self._driver_waits[stage] = time.monotonic()
        try:
            yield
        finally:
            self._driver_waits.pop(stage, None)

    def cpu_share(self, role: Role) -> float:
        return fmean([status.cpu_share for status in self.statuses(role)] or [0])

    def stalls(self, seconds: float) -> dict[str, str]:
        """Finds what has made no progress for `seconds`, and describes each in a sentence."""
        now, found = time.monotonic(), {}
        waits = defaultdict(list)
        for actor, (_, status, heard) in self._latest.items():
            if now - heard > seconds:
                found[actor.name] = f"{actor.name} has not answered for {now - heard:.0f} s."
            for stage, wait in status.waits.items():
                waits[stage].append(wait)
        for stage, own in waits.items():
            if (idle := min(idle for _, idle in own)) > seconds:
                waiting = f"{sum(count for count, _ in own)} episodes are waiting in it"
                why = f"{waiting}, and none has advanced in {idle:.0f} s"
                found[stage] = f"The {stage} stage has stalled: {why}."
        for stage, since in self._driver_waits.items():
            if now - since > seconds:
                found[stage] = f"The {stage} stage has not ended after {now - since:.0f} s."
        return found

    def take_metrics(self) -> dict[str, float]:
        """Returns the metrics for the time since the last call, and resets them."""
        self._add("trainer", self.trainer.status().sums)
        sums = {role: dict(own) for role, own in self._sums.items()}
        self._sums.clear()
        shares = [
            *((key, role, "busy_seconds", "seconds") for role, key in _BUSY.items()),
            *((key, role, "load", "loads") for role, key in _LOADS.items()),
            ("engine/prefix_hit_share", "engine", "cached_tokens", "prompt_tokens"),
            ("wait/queue", "queue", "seconds", "episodes"),
        ]
        return {
            key: sums[role].get(part, 0) / sums[role][whole]
            for key, role, part, whole in shares
            if sums.get(role, {}).get(whole)
        }

    def _add(self, role: str, sums: Mapping[str, float]) -> None:
        for name, value in sums.items():
            self._sums[role][name] += value
