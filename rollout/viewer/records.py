"""The lines of a run's group and sample files, in one shape."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from environments.transcripts.reading import (
    Transcript,
    conversation_of,
    number,
    text_of,
    transcripts_of,
)
from rollout.viewer import lines
from rollout.viewer.decoding import decode
from rollout.viewer.runs import NotFound, Run

NEARBY_BYTES = 2**23

_SHOWN_ELSEWHERE = ("messages", "spans", "started", "reward", "truncated", "fingerprint", "attempt")


class Place(NamedTuple):
    file: int
    """A key of `Run.record_files`."""
    offset: int


class TaskKey(NamedTuple):
    env: str
    """This and `eval_set` are empty where a sample has none."""
    eval_set: str
    kind: str
    """`task`, or `sample` for one that an environment's own `evaluate` logged."""
    number: int

    @classmethod
    def of_id(cls, text: str) -> "TaskKey | None":
        match = re.fullmatch(r"(task|sample)-(-?\d{1,18})(?:@([^:]+))?(?::(.+))?", text)
        if not match:
            return None
        return cls(unquote(match[3] or ""), unquote(match[4] or ""), match[1], int(match[2]))

    @property
    def id(self) -> str:
        """`task-N@ENV:SET`, without the names that it lacks."""
        names = (mark + quote(name) for mark, name in zip("@:", self[:2], strict=True) if name)
        return f"{self.kind}-{self.number}{''.join(names)}"

    @property
    def name(self) -> str:
        return " · ".join(filter(None, (self.env, self.eval_set, f"{self.kind}-{self.number}")))


@dataclass(frozen=True)
class Record:
    """A group, or one sample of an evaluation."""

    place: Place
    id: str
    """Of its group. An evaluation's attempts at one task have the same."""
    episodes: dict[int, Transcript]
    """By their numbers in the group, from 0."""
    marks: dict[str, Any]
    values: dict[str, Any]

    @property
    def request(self) -> str:
        return next(filter(None, (episode.request for episode in self.episodes.values())), "")

    @property
    def lost(self) -> list[dict[str, Any]]:
        """The group's episodes that have no transcript."""
        lost = self.marks.get("lost")
        return (
            [entry for entry in lost if isinstance(entry, dict)] if isinstance(lost, list) else []
        )


def read_record(run: Run, place: Place, line: bytes, skip_tokens: bool = False) -> Record | None:
    """None for a damaged line."""
    if run.job == "evaluate":
        sample = decode(line)
        return sample_record(place, sample) if sample else None
    group = decode(line, skip_tokens)
    if not group or not isinstance(group.get("scores"), list) or not group["scores"]:
        return None
    marks = group["group_overrides"] if isinstance(group.get("group_overrides"), dict) else {}
    name = str(marks.get("group_id", f"at-{place.offset}")).encode(errors="replace").decode()
    return Record(place, name, dict(enumerate(transcripts_of(group))), marks, group)


def walk(
    files: dict[int, Path], start: Place | None, newest_first: bool
) -> Iterator[tuple[Place, bytes, float]]:
    """Each line from `start` on, with the share of the files that lies before it."""
    for done, (key, path) in enumerate(sorted(files.items(), reverse=newest_first)):
        if start and (key > start.file if newest_first else key < start.file):
            continue
        # A resumed run takes back the steps after its checkpoint.
        with suppress(FileNotFoundError), path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            resumed = min(start.offset, size) if start and key == start.file else None
            if newest_first:
                found = lines.backwards(file, size if resumed is None else resumed)
            else:
                found = lines.forwards(file, resumed or 0)
            for offset, line in found:
                share = min(1.0, offset / max(1, size))
                share = 1 - share if newest_first else share
                yield Place(key, offset), line, (done + share) / len(files)


def find_group(run: Run, name: str, hint: Place, nearby: bool = False) -> list[Record]:
    """The group's record, or a task's samples. A resumed run may have moved them in their file.

    Samples can lie anywhere in it. `nearby` is content with those around `hint`, if there are any.
    """
    files = {key: path for key, path in run.record_files().items() if key == hint.file}
    everywhere = walk(files, None, newest_first=False)
    if run.job == "evaluate" and (key := TaskKey.of_id(name)):
        marker = rf'"task": ?{key.number}\b'
        onwards = walk(files, Place(hint.file, max(0, hint.offset - NEARBY_BYTES)), False)
        around = takewhile(lambda line: line[0].offset < hint.offset + NEARBY_BYTES, onwards)
        found = list(_named(run, name, marker, around)) if nearby else []
        found = found or list(_named(run, name, marker, everywhere))
        if not found and name == f"task-{key.number}":  # Older links name no environment or set.
            line = islice(walk(files, hint, newest_first=False), 1)
            record = next((read_record(run, place, text) for place, text, _ in line), None)
            if record and re.match(rf"{name}[@:]", record.id):
                return find_group(run, record.id, hint, nearby)
    else:
        marker = re.escape(json.dumps(name))
        found = list(_named(run, name, "", islice(walk(files, hint, newest_first=False), 1)))
        found = found or list(islice(_named(run, name, marker, everywhere), 1))
    if not found:
        trimmed = run.trimmed()
        why = "A resumed run took its step back, or its file was deleted."
        if trimmed and hint.file <= trimmed["last"]:
            why = trimmed["reason"]
        raise NotFound(f"{name} is not in this run any more. {why}")
    return found


def details_of(sample: Transcript) -> dict[str, str]:
    """What an evaluation's sample says beside its conversation."""
    shown = {k: v for k, v in sample.marks.items() if k not in _SHOWN_ELSEWHERE and v is not None}
    return {key: text_of(value) for key, value in shown.items()}


def task_key(sample: dict[str, Any]) -> TaskKey | None:
    """None for those of an environment's own `evaluate`, which logs samples of any shape."""
    if type(sample.get("task")) is not int or type(sample.get("attempt")) is not int:
        return None
    return TaskKey(_name(sample.get("env")), _name(sample.get("eval_set")), "task", sample["task"])


def reward_of(sample: dict[str, Any]) -> float | None:
    return number(sample.get("reward", sample.get("score")))


def sample_record(place: Place, sample: dict[str, Any]) -> Record:
    key = task_key(sample)
    name, attempt = (key.id, sample["attempt"]) if key else (f"at-{place.offset}", 0)
    transcript = Transcript(reward_of(sample), [conversation_of(sample.get("messages"))], sample)
    return Record(place, name, {attempt: transcript}, {}, sample)


def _name(value: Any) -> str:
    return value.encode(errors="replace").decode() if isinstance(value, str) else ""


def _named(
    run: Run, name: str, marker: str, found: Iterator[tuple[Place, bytes, float]]
) -> Iterator[Record]:
    """Decodes only the lines in which the pattern `marker` is found."""
    holds = re.compile(marker.encode()).search
    records = (read_record(run, place, line) for place, line, _ in found if holds(line))
    return (record for record in records if record and record.id == name)
