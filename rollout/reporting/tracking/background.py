"""Feeds a tracker from a thread, so that a slow or broken one never holds up or ends the run.

Steps arrive in order. Those that a tracker could not take are offered again with the next one.
"""

import logging
import re
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from threading import Event, Thread
from typing import Any, Literal, NamedTuple, Protocol

from environments.transcripts.reading import number
from rollout.errors import Terminated
from rollout.reporting.tracking.track import Groups, Track

log = logging.getLogger(__name__)

CLOSING_SECONDS = 30.0
"""How long the end of a job waits for a tracker."""

Ending = Literal["finished", "failed", "stopped"]


class Step(NamedTuple):
    number: int
    time: float
    metrics: dict[str, float]
    """Only finite ones."""


class Sink(Protocol):
    name: str

    def load(self) -> None:
        """Imports the library. Two threads that import at once can see half of a module."""

    def open(self) -> int:
        """Returns the last step that it has from an earlier start, or -1."""

    def write(self, step: Step) -> None: ...

    def close(self, ending: Ending) -> None: ...


@contextmanager
def in_background(sink: Sink, earlier: Sequence[Mapping[str, Any]]) -> Iterator[Track]:
    """`earlier` are the run's lines so far, of which the sink is sent those that it lacks."""
    try:
        sink.load()
    except Exception as error:
        log.warning(f"{sink.name} is off, since it does not import: {_told(error)}")
        feeder = None
    else:
        feeder = _Feeder(sink, _dated(earlier))

    def track(metrics: Mapping[str, float], groups: Groups = ()) -> None:
        if feeder:
            feeder.add(_step(metrics, time.time()))

    ending: Ending = "failed"
    try:
        yield track
        ending = "finished"
    except (KeyboardInterrupt, Terminated):
        ending = "stopped"
        raise
    finally:
        if feeder:
            feeder.close(ending)


class _Feeder:
    def __init__(self, sink: Sink, earlier: list[Step]) -> None:
        self._sink, self._earlier, self._unsent = sink, earlier, deque[Step]()
        self._ending: Ending | None = None
        self._is_open = self._is_failing = False
        self._wake = Event()
        self._thread = Thread(target=self._work, name=sink.name, daemon=True)
        self._thread.start()

    def add(self, step: Step) -> None:
        self._unsent.append(step)
        self._wake.set()

    def close(self, ending: Ending) -> None:
        self._ending = ending
        self._wake.set()
        self._thread.join(CLOSING_SECONDS)
        if self._thread.is_alive() or self._is_failing:
            log.warning(f"{self._sink.name} is not up to date. metrics.jsonl has every step.")

    def _work(self) -> None:
        while True:
            self._wake.clear()
            ending = self._ending
            try:
                self._send()
                if ending:
                    self._sink.close(ending)
                self._is_failing = False
            except Exception as error:
                if not self._is_failing:
                    log.warning(f"{self._sink.name} failed, and the run continues: {_told(error)}")
                self._is_failing = True
            if ending:
                return
            self._wake.wait()

    def _send(self) -> None:
        if not self._is_open:
            last = self._sink.open()
            self._unsent.extendleft(step for step in self._earlier[::-1] if step.number > last)
            self._earlier, self._is_open = [], True
        while self._unsent:
            self._sink.write(self._unsent[0])
            self._unsent.popleft()


def _dated(lines: Sequence[Mapping[str, Any]]) -> list[Step]:
    """A line that has no time, such as step 0's, takes the start of the one after it."""
    steps, started = [], time.time()
    for line in reversed(lines):
        started = line.get("time/started") or started
        steps.append(_step(line, started + (line.get("time/step") or 0)))
    return steps[::-1]


def _step(line: Mapping[str, Any], when: float) -> Step:
    metrics = {key: float(v) for key, v in line.items() if key != "step" and number(v) is not None}
    return Step(int(line["step"]), when, metrics)


def _told(error: Exception) -> str:
    """Without the user and password of any URL in it."""
    return re.sub(r"://[^/\s]*@", "://", f"{type(error).__name__}: {error}")
