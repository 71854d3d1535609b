"""The run folder.

A file or checkpoint appears whole or not at all. Resuming goes back to the newest checkpoint, and
forgets the steps after it, which are then trained again.
"""

import fcntl
import json
import math
import os
import re
import shutil
import time
import uuid
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from typing import Any

import yaml

from environments.redaction import redact
from environments.result_log import ResultLog
from rollout.errors import ConfigError

FORMAT = 1
UNFINISHED = ".unfinished"
FIXED_FOR_A_RUN = (
    *("run.seed", "env.source", "env.mix", "engine.model"),
    *("model.name", "model.scratch", "model.chat_template"),
)
RESULT_FILES = ("groups.jsonl", "samples.jsonl", "sft.jsonl", "metrics.json")


class RunFolder:
    """Opening one changes nothing on disk."""

    def __init__(self, path: Path, job: str = "train") -> None:
        self.path, self.job = path, job
        self._metrics = ResultLog(path / "metrics.jsonl")
        self.id = uuid.uuid4().hex[:12]
        if (path / "run.json").exists():
            identity = json.loads((path / "run.json").read_text())
            if identity["format"] > FORMAT:
                raise ConfigError(f"{path} was written by a newer release of rollout-cluster")
            if (earlier := identity.get("job", "train")) != job:
                raise ConfigError(f"{path} holds a `{earlier}` run. Give `{job}` another run.dir")
            self.id = identity["id"]
        elif path.exists() and not path.is_dir():
            raise ConfigError(f"run.dir: {path} is a file, not a folder")
        else:
            for name in ("config.yaml", "metrics.jsonl", "groups", "checkpoints", *RESULT_FILES):
                if (path / name).exists():
                    raise ConfigError(f"run.dir: {path} has a {name} that is not from a run")

    @classmethod
    def at(cls, setting: str | None, job: str = "train") -> "RunFolder":
        if setting is None:
            name = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"
            return cls(Path.home() / "rollout-runs" / name, job)
        if "://" in setting:
            raise ConfigError(f"run.dir must be a folder on this machine, not {setting}")
        path = Path(setting).expanduser().resolve()
        if "working_dir_files" in path.parts:
            raise ConfigError(
                f"run.dir={setting} lies in the Ray job's working directory, "
                "which Ray deletes. Give an absolute path"
            )
        return cls(path, job)

    @property
    def checkpoint(self) -> Path | None:
        """The newest one."""
        steps = self._steps_in("checkpoints")
        return steps[max(steps)] if steps else None

    def progress(self) -> tuple[int, int]:
        """The newest checkpoint's step, and how many tasks the run had used by then."""
        if self.checkpoint is None:
            return 0, 0
        state = json.loads((self.checkpoint / "driver.json").read_text())
        return state["step"], state["position"]

    def check_resumable(self, config: Mapping[str, Any]) -> None:
        results = (self.path / name for name in RESULT_FILES)
        if not self.checkpoint and not any(p.exists() and p.stat().st_size for p in results):
            return
        before, now = yaml.safe_load((self.path / "config.yaml").read_text()), redact(config)
        for key in FIXED_FOR_A_RUN:
            section, name = key.split(".")
            if before[section].get(name) != now[section].get(name):
                raise ConfigError(
                    f"{key} differs from the run in {self.path}, so that run cannot go on. "
                    "Restore it, or choose another run.dir"
                )

    @contextmanager
    def writing(self, config: Mapping[str, Any]) -> Iterator[None]:
        """Takes the folder for this process alone, and puts it back to its newest checkpoint."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = (self.path / ".lock").open("w")
        except OSError as error:
            raise ConfigError(f"run.dir: cannot write to {self.path}: {error.strerror}") from error
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ConfigError(f"another run is using {self.path}") from None
            identity = {"format": FORMAT, "id": self.id, "job": self.job}
            self.write("run.json", json.dumps(identity) + "\n")
            self.write("config.yaml", yaml.safe_dump(redact(config), sort_keys=False))
            self._metrics.mend()
            if self.job == "train":
                self._roll_back(self.progress()[0] if self.checkpoint else -1)
            yield

    def write(self, name: str, text: str) -> None:
        _write(self.path / name, text)

    def metrics(self) -> list[dict[str, Any]]:
        return self._metrics.read()

    def add_metrics(self, metrics: Mapping[str, float]) -> None:
        finite = {key: value if math.isfinite(value) else None for key, value in metrics.items()}
        self._metrics.append(finite)

    def add_groups(self, step: int, groups: Iterable[Mapping[str, Any]]) -> None:
        ResultLog(self.path / "groups" / f"step-{step}.jsonl").replace(groups)

    @asynccontextmanager
    async def new_checkpoint(
        self, step: int, position: int, keep: int | None
    ) -> AsyncIterator[Path]:
        """Older checkpoints go only once the block has filled the new one."""
        final = self.path / "checkpoints" / f"step-{step}"
        unfinished = self.path / UNFINISHED
        shutil.rmtree(unfinished, ignore_errors=True)
        _write(unfinished / "driver.json", json.dumps({"step": step, "position": position}))
        try:
            yield unfinished
            for path in unfinished.rglob("*"):
                _sync(path)
            final.parent.mkdir(exist_ok=True)
            unfinished.rename(final)
            _sync(final.parent)
        finally:
            shutil.rmtree(unfinished, ignore_errors=True)
        steps = self._steps_in("checkpoints")
        for old in sorted(steps)[:-keep] if keep else ():
            shutil.rmtree(steps[old].rename(unfinished))

    def _roll_back(self, step: int) -> None:
        shutil.rmtree(self.path / UNFINISHED, ignore_errors=True)
        self._metrics.replace(metrics for metrics in self._metrics if metrics["step"] <= step)
        for later, path in self._steps_in("groups").items():
            if later > step:
                path.unlink()

    def _steps_in(self, folder: str) -> dict[int, Path]:
        paths = (self.path / folder).glob("step-*")
        matches = ((re.fullmatch(r"step-(\d+)(\.jsonl)?", path.name), path) for path in paths)
        return {int(match[1]): path for match, path in matches if match}


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}{UNFINISHED}")
    unfinished.write_text(text)
    _sync(unfinished)
    unfinished.replace(path)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
