"""Decides whether a run may resume, and puts its folder back to the step that it resumes from.

It keeps the committed steps after the newest checkpoint, which the trainer takes again from their
stored groups.
"""

import logging
import re
from collections.abc import (
    Mapping,
)
from typing import Any

import yaml

from environments.data.redaction import redact
from rollout.config.resume import Values, refused_changes, shaping_changes
from rollout.errors import ConfigError
from rollout.storage.checkpoints import pinned_model
from rollout.storage.run_records import EPISODES, RunRecords

log = logging.getLogger(__name__)

RESULT_FILES = ("groups.jsonl", "samples.jsonl", "sft.jsonl", "metrics.json", "sent.jsonl")


class ResumableRun(RunRecords):
    def check_resumable(self, config: Values) -> None:
        results = (self.path / name for name in RESULT_FILES)
        has_results = any(path.exists() and path.stat().st_size for path in results)
        before = self._saved_config()
        if not before or not (has_results or self.checkpoint or self._last_committed() > 0):
            return
        if changes := refused_changes(before, self._to_save(config), self.job):
            raise ConfigError(
                f"{changes[0].key} differs from the run in {self.location}, so that run cannot "
                f"resume: {'; '.join(map(str, changes))}. Restore it, or choose another run.dir"
            )

    def _saved_config(self) -> Values | None:
        path = self.path / "config.yaml"
        return yaml.safe_load(path.read_bytes()) if path.exists() else None

    def _to_save(self, config: Values) -> Values:
        if name := config.get("model", {}).get("name"):
            before = self.checkpoint and self._saved_config()
            name = pinned_model(name, before["model"].get("name") if before else None)
            config = {**config, "model": {**config["model"], "name": name}}
        return redact({**config, "run": {**config["run"], "dir": self.location}})

    def _last_committed(self) -> int:
        """The last step that the newest checkpoint and stored groups lead to. -1 is before 0."""
        last = self.progress()[0] if self.checkpoint else -1
        for metrics in self._metrics if self.job == "train" else ():
            if (step := metrics["step"]) == last + 1 and (step == 0 or self._can_retake(metrics)):
                last = step
        return last

    def _can_retake(self, metrics: Mapping[str, Any]) -> bool:
        step = metrics["step"]
        if metrics.get("routing/replayed_share") and not self._routing.has(step):
            return False
        return "data/position" in metrics and self._steps.has_complete_batch(step)

    def _roll_back(self, config: Values) -> None:
        before = self._saved_config()
        changes = shaping_changes(before, config) if before else []
        if self.job not in ("train", "sft"):
            if changes:
                self._forget_episodes_after(-1)
            return
        saved, committed = self.progress()[0] if self.checkpoint else -1, self._last_committed()
        step = saved if changes else max(saved, min(committed, config["train"]["steps"]))
        if changes and step < committed:
            start = f"the checkpoint of step {step}" if self.checkpoint else "its start"
            log.warning(f"{'; '.join(map(str, changes))}, so the run goes back to {start}.")
        self._forget_episodes_after(-1 if changes else step)
        if (last := self.last_step()) and last["step"] > step:
            self._metrics.replace(metrics for metrics in self._metrics if metrics["step"] <= step)
        self._steps.forget_after(step)
        self._routing.keep_only(range(saved + 1, step + 1))

    def _forget_episodes_after(self, version: int) -> None:
        """Their snapshots hold tokens from weights that the run no longer has."""

        def is_later(name: str) -> bool:
            match = re.search(r"@(\d+)$", name)
            return match is not None and int(match[1]) > version

        if self._remote:
            self._remote.delete_in(EPISODES, is_later)
            return
        for path in (self.path / EPISODES).rglob("*"):
            if path.is_file() and is_later(path.name):
                path.unlink(missing_ok=True)
