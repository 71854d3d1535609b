"""Finds run folders, and reads their small files afresh whenever they have changed."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml

from environments.transcripts.reading import number
from rollout.errors import ConfigError
from rollout.viewer import lines
from rollout.viewer.decoding import decode

FORMAT = 1
LEVELS_SEARCHED = 3
"""Hydra's multirun keeps its runs under DATE/TIME/NUMBER."""

Metrics = dict[str, float]


class NotFound(Exception):
    """What a page asked for is not there, or no longer. The message is for the user."""


@dataclass(frozen=True)
class Run:
    name: str
    path: Path
    job: str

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
        return cls(name, path, job)

    def config(self) -> dict[str, Any]:
        return _config(self.path / "config.yaml", stamp(self.path / "config.yaml"))

    def metrics(self) -> list[Metrics]:
        return _metrics(self.path / "metrics.jsonl", stamp(self.path / "metrics.jsonl"))

    def steps_in(self, folder: str) -> dict[int, Path]:
        try:
            names = os.listdir(self.path / folder)
        except OSError:
            return {}
        matches = filter(None, (re.fullmatch(r"step-(\d+)(\.jsonl)?", name) for name in names))
        parent = self.path / folder
        return dict(sorted((int(match[1]), parent / match[0]) for match in matches))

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
        watched = ("metrics.jsonl", "config.yaml", "groups", "groups.jsonl", "samples.jsonl")
        stamps = [stamp(self.path / name) for name in (*watched, "sent.jsonl", "error.log")]
        stamps.append(stamp(self.path / "evals"))
        latest = _latest(self.path / "metrics.jsonl", stamps[0])
        if self.job == "train":
            steps = (self.config().get("train") or {}).get("steps")
        else:
            steps = latest.get("serve/last_step")
        return {
            "name": self.name,
            "job": self.job,
            "state": self._state(latest.get("step"), number(steps)),
            "started": stamps[1][0] / 1e9,
            "updated": max(changed for changed, *_ in stamps) / 1e9,
            "version": f"{hash(tuple(stamps)):x}",
            "step": latest.get("step"),
            "steps": number(steps),
            "reward": latest.get("reward/mean"),
            "success": latest.get("eval/success"),
            "on_training_tasks": is_on_training_tasks(latest),
        }

    def error(self) -> str | None:
        """The end of the traceback that stopped the run, unless it has been resumed since."""
        if not self._has_failed():
            return None
        with (self.path / "error.log").open("rb") as file:
            file.seek(max(0, os.fstat(file.fileno()).st_size - 20_000))
            return file.read().decode(errors="replace")

    def _state(self, step: float | None, steps: float | None) -> str | None:
        if _is_locked(self.path / ".lock"):
            return "running"
        if self._has_failed():
            return "failed"
        if step is not None and steps is not None:
            return "finished" if step >= steps else None
        concluded = any((self.path / name).exists() for name in ("sft.jsonl", "metrics.json"))
        return "finished" if concluded else None

    def _has_failed(self) -> bool:
        return stamp(self.path / "error.log") > stamp(self.path / "config.yaml")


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
            name = name.encode(errors="replace").decode()
            with suppress(ConfigError):
                found[name] = Run.at(path, name)
        self._known = found
        return found

    def __getitem__(self, name: str) -> Run:
        if run := self._known.get(name) or self.find().get(name):
            return run
        raise NotFound(f"There is no run named {name} here.")


def is_on_training_tasks(metrics: Metrics) -> bool:
    """Whether any of its evaluation scores is of tasks that are trained on."""
    return any(value for key, value in metrics.items() if key.endswith("eval/on_training_tasks"))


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


def _is_locked(lock: Path) -> bool:
    """Asks Linux, since trying the lock could turn away a run that is just starting."""
    with suppress(OSError):
        held = Path("/proc/locks").read_text()
        return bool(re.search(rf"FLOCK .*:{lock.stat().st_ino} ", held))
    return False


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
    """The newest value of each metric, going back as far as the last evaluation."""
    latest: Metrics = {}
    with suppress(OSError), path.open("rb") as file:
        for _, (_, text) in zip(range(500), lines.backwards(file, _stamp[1]), strict=False):
            if not latest or b'"eval/success"' in text:
                latest = _numbers(text) | latest
            if "eval/success" in latest:
                break
    return latest


def _numbers(text: bytes) -> Metrics:
    line = decode(text) or {}
    numbers = {key: value for key, value in line.items() if number(value) is not None}
    return numbers if "step" in numbers else {}
