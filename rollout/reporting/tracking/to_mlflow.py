"""Sends a run's config and metrics to MLflow. A run folder is one MLflow run, found by its id."""

import json
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import quote

from environments.data.redaction import redact
from rollout.config.schema import TrackingConfig
from rollout.reporting.tracking.background import Ending, Step
from rollout.reporting.tracking.track import run_name
from rollout.storage.run_folder import RunFolder

ID_TAG, STEP_TAG, CHANGED_TAG = "rollout.id", "rollout.last_step", "rollout.changed."
NAME_CHARS, VALUE_CHARS = 250, 6000
"""MLflow's limits."""
STATUS = {"finished": "FINISHED", "failed": "FAILED", "stopped": "KILLED"}


def tracking_uri(config: TrackingConfig) -> str | None:
    """None for the store in the run folder."""
    return config.mlflow_uri or os.getenv("MLFLOW_TRACKING_URI") or None


def mlflow_name(key: str) -> str:
    """`pass@4` is `pass_at_4`. Any other name that must change gets a checksum, to stay unique."""
    spelled = key.replace("@", "_at_")
    parts = re.sub(r"[^\w./ :-]", "_", spelled).split("/")
    # MLflow also refuses a name that is not a plain relative path.
    name = "/".join("_" + part if part in ("", ".") or part[:2] == ".." else part for part in parts)
    if name == spelled and len(name) <= NAME_CHARS:
        return name
    return f"{name[: NAME_CHARS - 9]}-{zlib.crc32(key.encode(errors='replace')):08x}"


class MlflowSink:
    name = "MLflow"

    def __init__(
        self, config: TrackingConfig, folder: RunFolder, values: Mapping[str, Any]
    ) -> None:
        self._config, self._folder, self._values = config, folder, values

    def load(self) -> None:
        os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
        os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "WARNING")
        import mlflow

        self._mlflow = mlflow

    def open(self) -> int:
        store = self._folder.path / "mlflow"
        uri = tracking_uri(self._config)
        if uri is None:
            store.mkdir(exist_ok=True)  # MLflow would retry for minutes before it said why not.
        self._client = self._mlflow.MlflowClient(uri or f"sqlite:///{quote(str(store))}/mlflow.db")
        experiment = self._experiment(None if uri else (store / "artifacts").as_uri())
        found = self._client.search_runs([experiment], f"tags.`{ID_TAG}` = '{self._folder.id}'")
        if found:
            run = found[0]
            self._client.update_run(run.info.run_id, status="RUNNING")
        else:
            name = run_name(self._config, self._folder)
            run = self._client.create_run(experiment, tags={ID_TAG: self._folder.id}, run_name=name)
        self._run_id = run.info.run_id
        self._send_config(run.data.params, run.data.tags)
        return int(run.data.tags.get(STEP_TAG, -1))

    def write(self, step: Step) -> None:
        metric, when = self._mlflow.entities.Metric, int(1000 * step.time)
        metrics = [metric(mlflow_name(k), v, when, step.number) for k, v in step.metrics.items()]
        self._client.log_batch(self._run_id, metrics, synchronous=True)
        self._client.set_tag(self._run_id, STEP_TAG, step.number, synchronous=True)

    def close(self, ending: Ending) -> None:
        self._client.set_terminated(self._run_id, STATUS[ending])

    def _experiment(self, artifacts: str | None) -> str:
        name = self._config.mlflow_experiment
        if not (found := self._client.get_experiment_by_name(name)):
            return self._client.create_experiment(name, artifacts)
        return found.experiment_id

    def _send_config(self, params: Mapping[str, str], tags: Mapping[str, str]) -> None:
        """MLflow never changes a parameter, so a resumed run's other values become tags."""
        entities, new, changed = self._mlflow.entities, [], []
        for key, text in _flat(redact(self._values)):
            name, tag = mlflow_name(key), mlflow_name(CHANGED_TAG + key)
            if name not in params:
                new.append(entities.Param(name, text))
            elif text != tags.get(tag, params[name]):
                changed.append(entities.RunTag(tag, text))
        self._client.log_batch(self._run_id, params=new, tags=changed, synchronous=True)


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in values.items():
        if isinstance(value, Mapping) and value:
            yield from _flat(value, f"{prefix}{name}.")
        else:
            text = value if isinstance(value, str) else json.dumps(value)
            yield f"{prefix}{name}", text[:VALUE_CHARS]
