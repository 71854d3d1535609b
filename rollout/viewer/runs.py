"""Finds run folders, and reads their small files afresh whenever they have changed."""

import hashlib
import json
import math
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml

from environments.transcripts.reading import number
from rollout.errors import ConfigError
from rollout.storage.status import ERROR_LOG, FORMAT
from rollout.viewer import lines
from rollout.viewer.decoding import decode
from rollout.viewer.status import Progress, Standing, recorded_status, standing

LEVELS_SEARCHED = 3
"""Hydra's multirun keeps its runs under DATE/TIME/NUMBER."""

Metrics = dict[str, float]
"""A value that was not finite is NaN."""


class NotFound(Exception):
    """What a page asked for is not there, or no longer. The message is for the user."""


@dataclass(frozen=True)
class Run:
    name: str
    path: Path
    job: str
    id: str = ""

    @classmethod
    def at(cls, path: Path, name: str) -> "Run":
        try:
            identity = json.loads((path / "run.json").read_bytes())
            newer, job = identity["format"] > FORMAT, str(identity.get("job", "train"))
        except OSError as error:
            raise ConfigError(f"cannot read {path / 'run.json'}: {error.strerror}") from None
        except (ValueError, TypeError, KeyError):
            raise ConfigError(f"{path} has a run.json that is not from a run") from None
        if newer:
            raise ConfigError(f"{path} was written by a newer release of rollout-cluster")
        return cls(name, path, job, str(identity.get("id", "")))

    @property
    def key(self) -> str:
        """Names it in links, wherever the viewer was started. The end tells its copies apart."""
        return f"{self.id}.{hashlib.sha256(os.fsencode(self.path)).hexdigest()[:6]}"

    def config(self) -> dict[str, Any]:
        return _config(self.path / "config.yaml", stamp(self.path / "config.yaml"))

    def metrics(self) -> list[Metrics]:
        return _metrics(self.path / "metrics.jsonl", stamp(self.path / "metrics.jsonl"))

    def steps_in(self, folder: str) -> dict[int, Path]:
        try:
            names = os.listdir(self.path / folder)
        except OSError:
            return {}
        matches = filter(None, (re.fullmatch(r"step-(\d+)(\.jsonl?)?", name) for name in names))
        parent = self.path / folder
        return dict(sorted((int(match[1]), parent / match[0]) for match in matches))

    def committed_step(self) -> float:
        """A step's metrics commit it. Files of a later step may yet be taken back."""
        return self._latest().get("step", -1)

    def record_files(self) -> dict[int, Path]:
        """The files of groups or samples, in order. Only in training are their numbers steps."""
        if self.job == "train":
            return self.steps_in("groups")
        names = (
            ("samples.jsonl", "own_samples.jsonl") if self.job == "evaluate" else ("groups.jsonl",)
        )
        return {n: self.path / name for n, name in enumerate(names) if (self.path / name).exists()}

    def summary(self) -> dict[str, Any]:
        """Cheap enough to ask of every run every few seconds."""
        watched = ("config.yaml", "metrics.jsonl", "groups", "groups.jsonl", "samples.jsonl")
        watched_too = ("sent.jsonl", ERROR_LOG, "evals", "checkpoints", "run.json")
        stamps = [stamp(self.path / name) for name in (*watched, *watched_too)]
        latest, progress, status = self._latest(), self._progress(), recorded_status(self.path)
        now, written = self._standing(progress), max(changed for changed, *_ in stamps) / 1e9
        # A copy's files are all new, so the times that the run itself recorded come first.
        recorded = None if now.state == "running" else number(status.get("ended")) or progress.time
        return {
            "name": self.name,
            "key": self.key,
            "job": self.job,
            "state": now.state,
            "reason": now.reason,
            "started": number(status.get("started")) or progress.time or stamps[0][0] / 1e9,
            "updated": recorded or written,
            "version": f"{hash(tuple(stamps)):x}",
            "config_version": f"{hash(stamps[0]):x}",
            "step": progress.step,
            "steps": progress.steps,
            "reward": for_json(latest.get("reward/mean")),
            "success": for_json(latest.get("eval/success")),
            "on_training_tasks": is_on_training_tasks(latest),
            "not_finite": sorted(key for key, value in latest.items() if math.isnan(value)),
            "trimmed": self.trimmed(progress.checkpoint),
            "has_curriculum": self._has_curriculum(),
        }

    def error(self) -> str | None:
        """The end of the traceback that stopped the run, unless it has been resumed since."""
        if self._standing(self._progress()).has_error_log:
            with suppress(FileNotFoundError), (self.path / ERROR_LOG).open("rb") as file:
                file.seek(max(0, os.fstat(file.fileno()).st_size - 20_000))
                return file.read().decode(errors="replace")
        return None

    def trimmed(self, checkpoint: int | None = None) -> dict[str, Any] | None:
        """The last step whose groups were trimmed, and a sentence that says so."""
        settings, last = self.config().get("rollout", {}), 0
        keep = number(settings.get("keep_groups"))
        with suppress(OSError, ValueError):
            last = int((self.path / "groups" / ".trimmed").read_text())
        if not last and keep is not None and keep < (number(settings.get("groups_per_step")) or 0):
            # A copy, such as that at a URL, may lack the hidden file.
            last = checkpoint or max(self.steps_in("checkpoints"), default=0)
        if not last:
            return None
        how = "an earlier rollout.keep_groups" if keep is None else f"rollout.keep_groups={keep}"
        return {"last": last, "reason": f"The groups up to step {last} were trimmed by {how}."}

    def _has_curriculum(self) -> bool:
        settings = self.config().get("rollout", {}).get("curriculum")
        return self.job == "train" and isinstance(settings, dict) and bool(settings.get("enabled"))

    def _latest(self) -> Metrics:
        return _latest(self.path / "metrics.jsonl", stamp(self.path / "metrics.jsonl"))

    def _progress(self) -> Progress:
        latest = self._latest()
        planned = self.config().get("train", {}).get("steps")
        steps = planned if self.job in ("train", "sft") else latest.get("serve/last_step")
        began, seconds = (number(latest.get(key)) for key in ("time/started", "time/step"))
        checkpoint = max(self.steps_in("checkpoints"), default=None)
        time = began and began + (seconds or 0)
        return Progress(latest.get("step"), number(steps), checkpoint, time)

    def _standing(self, progress: Progress) -> Standing:
        location = str(self.config().get("run", {}).get("dir"))
        return standing(self.path, self.job, location, progress)


class Runs:
    """The runs in and under the given folders, including those that start later."""

    def __init__(self, folders: Sequence[str]) -> None:
        self._roots = list(dict.fromkeys(map(_checked, folders)))
        self._base = Path(os.path.commonpath(self._roots))
        self.were_named = all((root / "run.json").exists() for root in self._roots)
        """Whether the user chose these very runs, and so wants them overlaid."""
        self._known = self.find()

    def find(self) -> dict[str, Run]:
        found = {}
        for path in (path for root in self._roots for path in _run_folders(root)):
            name = path.name if path == self._base else str(path.relative_to(self._base))
            name = _printable(name)
            with suppress(ConfigError):
                found[name] = Run.at(path, name)
        self._known = found
        return found

    def summaries(self) -> list[dict[str, Any]]:
        runs = list(self.find().values())
        aliases = _aliases(runs)
        return [run.summary() | {"aliases": own} for run, own in zip(runs, aliases, strict=True)]

    def __getitem__(self, name: str) -> Run:
        if run := _pick(self._known, name) or _pick(self.find(), name):
            return run
        raise NotFound(f"There is no run named {name} here.")


def for_json(value: float | None) -> float | str | None:
    return "NaN" if value is not None and math.isnan(value) else value


def _pick(runs: dict[str, Run], name: str) -> Run | None:
    """By key, by alias, or else by the id in a key. `findRun` in address.js does the same."""
    every = list(runs.values())
    exact = next((run for run in every if run.key == name), None) or runs.get(name)
    if exact:
        return exact
    aliased = (run for run, own in zip(every, _aliases(every), strict=True) if name in own)
    moved = (run for run in every if run.id and run.id == name.rpartition(".")[0])
    return next(aliased, None) or next(moved, None)


def _aliases(runs: Sequence[Run]) -> list[list[str]]:
    """The names that each had in older links: the ends of its path that no other run has."""
    parts = (_printable(str(run.path)).split("/")[1:] for run in runs)
    ends = [["/".join(own[start:]) for start in range(len(own))] for own in parts]
    counts = Counter(end for own in ends for end in own)
    return [[end for end in own if counts[end] == 1] for own in ends]


def _printable(name: str) -> str:
    return name.encode(errors="replace").decode()


def is_on_training_tasks(metrics: Metrics) -> bool:
    """Whether any of its evaluation scores is of tasks that are trained on."""
    return any(v > 0 for key, v in metrics.items() if key.endswith("eval/on_training_tasks"))


def stamp(path: Path) -> tuple[int, int, int]:
    """Changes when the file grows or is replaced."""
    try:
        status = path.stat()
    except OSError:
        return 0, 0, 0
    return status.st_mtime_ns, status.st_size, status.st_ino


def _checked(folder: str) -> Path:
    if "://" in folder:
        raise ConfigError(f"the viewer reads folders on this machine. Copy {folder} here first")
    path = Path(folder).expanduser().resolve()
    if not os.path.isdir(path):
        raise ConfigError(
            f"{path} {'is not a folder' if os.path.exists(path) else 'does not exist'}"
        )
    refusal = ConfigError(f"{path} is not a run folder, and holds none: there is no run.json")
    for candidate in _run_folders(path):
        try:
            Run.at(candidate, "")
        except ConfigError as error:
            refusal = error
        else:
            return path
    raise refusal


def _run_folders(folder: Path, levels: int = LEVELS_SEARCHED) -> Iterator[Path]:
    if os.path.exists(folder / "run.json"):
        yield folder
    elif levels:
        with suppress(OSError), os.scandir(folder) as entries:
            for name in sorted(e.name for e in entries if e.is_dir() and e.name[0] != "."):
                yield from _run_folders(folder / name, levels - 1)


@lru_cache(1024)
def _config(path: Path, _stamp: object) -> dict[str, Any]:
    try:
        # Through JSON, which has no dates and no NaN.
        values = yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        values = json.loads(json.dumps(values, default=str), parse_constant=str)
    except (OSError, ValueError, TypeError, yaml.YAMLError):
        return {}
    sections = values.items() if isinstance(values, dict) else ()
    return {name: section for name, section in sections if isinstance(section, dict)}


@lru_cache(16)
def _metrics(path: Path, _stamp: object) -> list[Metrics]:
    with suppress(OSError), path.open("rb") as file:
        return [line for _, text in lines.forwards(file) if (line := _numbers(text))]
    return []


@lru_cache(1024)
def _latest(path: Path, _stamp: tuple[int, int, int]) -> Metrics:
    """The last line, with the scores of the last evaluation."""
    latest: Metrics = {}
    with suppress(OSError), path.open("rb") as file:
        for _, (_, text) in zip(range(500), lines.backwards(file, _stamp[1]), strict=False):
            if not latest:
                latest = _numbers(text)
            elif b'"eval/success"' in text:
                latest = {k: v for k, v in _numbers(text).items() if "eval/" in k} | latest
            if "eval/success" in latest:
                break
    return latest


def _numbers(text: bytes) -> Metrics:
    line = decode(text) or {}
    if number(line.get("step")) is None:
        return {}
    # The run folder writes null for NaN and infinity.
    values = ((k, number(v)) for k, v in line.items() if isinstance(v, int | float | None))
    return {key: math.nan if value is None else value for key, value in values}
