"""Reads what a run stored, also while it is still going."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from environments.data.jsonl import ResultLog
from rollout.errors import ConfigError
from rollout.storage.checkpoints import SavedSteps
from rollout.storage.status import FORMAT

Json = dict[str, Any]


@dataclass(frozen=True)
class Run:
    location: str
    """Its folder, or its URL."""

    def __fspath__(self) -> str:
        """So that a run can be given to the next job, as its model or its data."""
        return str(self.path)

    @property
    def path(self) -> Path:
        if "://" in self.location.removeprefix("file://"):
            raise ConfigError(f"{self.location} is a URL. Copy it to a folder, and load that")
        return Path(self.location.removeprefix("file://"))

    @property
    def config(self) -> Json:
        return yaml.safe_load((self.path / "config.yaml").read_bytes())

    @property
    def metrics(self) -> list[Json]:
        """Returns the metrics of each step."""
        return ResultLog(self.path / "metrics.jsonl").read()

    @property
    def checkpoint(self) -> Path | None:
        """The newest checkpoint. It can be given as `model`; its `model/` opens in transformers."""
        return SavedSteps(self.path).newest

    @property
    def best_checkpoint(self) -> Path | None:
        """The checkpoint with the best evaluation, or None without `eval.keep_best`."""
        steps = [
            metrics["eval/best_step"] for metrics in self.metrics if "eval/best_step" in metrics
        ]
        return SavedSteps(self.path).checkpoints().get(steps[-1]) if steps else None

    def groups(self, step: int | None = None) -> list[Json]:
        """The ScoredDataGroups of a training step, by default the last; or all of `process`."""
        return self._read("groups", SavedSteps(self.path).group_files(), step, "groups.jsonl")

    def evaluation(self, step: int | None = None) -> list[Json]:
        """The episodes of an evaluation, by default the last."""
        return self._read("evaluation", SavedSteps(self.path).eval_files(), step, "samples.jsonl")

    def _read(
        self, what: str, by_step: dict[int, Path], step: int | None, whole: str
    ) -> list[Json]:
        if step is not None and step not in by_step:
            known = f"It has steps {sorted(by_step)!s:.200}" if by_step else "It has no steps"
            raise LookupError(f"the run has no {what} of step {step}. {known}")
        path = by_step[max(by_step) if step is None else step] if by_step else self.path / whole
        return ResultLog(path).read()


def load_run(folder: str | os.PathLike[str]) -> Run:

    path = Run(os.fspath(folder)).path.expanduser().resolve()
    if not (path / "run.json").is_file():
        raise ConfigError(f"{path} is not a run folder: it has no run.json")
    if json.loads((path / "run.json").read_text())["format"] > FORMAT:
        raise ConfigError(f"{path} was written by a newer release of rollout-cluster")
    return Run(str(path))
