"""Lists the groups that match a filter, a slice of work at a time.

Each slice says where the next one starts, so the page can show progress and stop at will, and the
server remembers nothing.
"""

import math
import re
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from environments.transcripts.html import MAX_MESSAGE_CHARS
from environments.transcripts.reading import Transcript, text_of
from rollout.viewer.nested_text import readings
from rollout.viewer.records import Place, Record, details_of, read_record, walk
from rollout.viewer.runs import Run

PAGE_ROWS = 40
SLICE_SECONDS = 0.25


@dataclass(frozen=True)
class Filter:
    first_step: float = -math.inf
    last_step: float = math.inf
    min_reward: float = -math.inf
    max_reward: float = math.inf
    task: str = ""
    """This and `text` are in lower case."""
    text: str = ""
    error: str = ""
    """A fault's name, `any` or `none`."""
    mixed: bool = False
    """Only groups whose rewards differ, and so teach something."""

    def might_match(self, line: bytes) -> bool:
        """A test on the undecoded line, which spares most lines of a search their decoding."""
        lowered = line.lower() if self._plain_words else b""
        return all(word in lowered for word in self._plain_words)

    def matches(self, record: Record) -> list[int] | None:
        """The numbers of the episodes that match. None if the group is not to be listed."""
        if self.task and not self._is_of_task(record):
            return None
        if self.mixed and len({episode.reward for episode in record.episodes.values()}) < 2:
            return None
        found = [number for number, episode in record.episodes.items() if self._fits(episode)]
        lost_fits = self.error in ("any", "lost") and not self._bounds_reward
        lost = lost_fits and _holds(map(text_of, record.lost), self.text)
        return found if found or lost else None

    def is_cut_from(self, records: Iterable[Record]) -> bool:
        """Whether the text is in a message that is shown shortened, and so may be left out."""
        texts = (t for record in records for e in record.episodes.values() for t in _texts(e))
        return bool(self.text) and _holds(
            (t for t in texts if len(t) > MAX_MESSAGE_CHARS), self.text
        )

    @cached_property
    def _plain_words(self) -> list[bytes]:
        """The stretches that JSON writes as they are. A sample's id is not in its line."""
        asked = (
            self.text,
            *([] if re.match(r"(task|sample)-\d+", self.task) else self.task.split()),
        )
        return [
            word.strip().encode() for text in asked for word in re.findall(r"[\w .-]+", text, re.A)
        ]

    @property
    def _bounds_reward(self) -> bool:
        return math.isfinite(self.min_reward) or math.isfinite(self.max_reward)

    def _is_of_task(self, record: Record) -> bool:
        """Any white space matches any other, since a task's name has its prompt on one line."""
        holds = re.compile(r"\s+".join(map(re.escape, self.task.split()))).search
        return any(holds(own.lower()) for text in _task_texts(record) for own in readings(text))

    def _fits(self, episode: Transcript) -> bool:
        reward = episode.reward
        if self._bounds_reward and (
            reward is None or not self.min_reward <= reward <= self.max_reward
        ):
            return False
        if self.error:
            faults = episode.faults()
            if self.error not in (*faults, "any" if faults else "none"):
                return False
        return not self.text or _holds(_texts(episode), self.text)


def search(run: Run, wanted: Filter, start: Place | None, newest_first: bool) -> dict[str, Any]:
    files = run.record_files()
    if run.job == "train":
        files = {n: path for n, path in files.items() if wanted.first_step <= n <= wanted.last_step}
    rows, damaged, deadline = [], 0, time.monotonic() + SLICE_SECONDS
    for place, line, progress in walk(files, start, newest_first):
        if line.strip() and wanted.might_match(line):
            if not (record := read_record(run, place, line, skip_tokens=True)):
                damaged += 1
            elif (matches := wanted.matches(record)) is not None:
                rows.append(row_of(record, matches))
        if len(rows) == PAGE_ROWS or time.monotonic() > deadline:
            after = Place(place.file, place.offset + (0 if newest_first else len(line)))
            return {"rows": rows, "damaged": damaged, "next": after, "progress": progress}
    return {"rows": rows, "damaged": damaged, "next": None, "progress": 1}


def row_of(record: Record, matches: list[int]) -> dict[str, Any]:
    faults = {fault for episode in record.episodes.values() for fault in episode.faults()}
    first = next(iter(record.episodes.values()))
    details = {} if first.rows else details_of(first)
    about = record.request or ", ".join(f"{key}: {text[:200]}" for key, text in details.items())
    return {
        "id": record.id,
        "place": record.place,
        "request": about[:200],
        "rewards": [[number, episode.reward] for number, episode in record.episodes.items()],
        "matches": matches,
        "faults": sorted(faults | ({"lost"} if record.lost else set())),
    }


def _holds(texts: Iterable[str], wanted: str) -> bool:
    return any(wanted in reading.lower() for text in texts for reading in readings(text))


def _task_texts(record: Record) -> Iterator[str]:
    yield from (record.id, record.request, text_of(record.marks.get("env")))
    for episode in record.episodes.values():
        if not episode.rows:
            yield from details_of(episode).values()


def _texts(episode: Transcript) -> Iterator[str]:
    for part in episode.parts():
        yield part.text
        if part.kind == "call":
            yield part.label.removeprefix("call to ")
    yield from episode.info.values()
    if not episode.rows:
        yield from details_of(episode).values()
