"""Sends a run's config and metrics to the trackers that are on: wandb, TensorBoard and MLflow.

Once a run has started, no failure of a tracker ends it. A tracker that is off is not imported.
"""

import importlib.util
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from rollout.config.schema import TrackingConfig
from rollout.errors import ConfigError
from rollout.reporting.tracking.background import in_background
from rollout.reporting.tracking.to_mlflow import MlflowSink, tracking_uri
from rollout.reporting.tracking.to_tensorboard import TensorBoardSink
from rollout.reporting.tracking.to_wandb import (
    COLUMNS,
    TABLE_GROUPS,
    TABLE_SECONDS,
    TRANSCRIPT_CHARS,
    wandb_tracker,
)
from rollout.reporting.tracking.track import Groups, Track
from rollout.storage.run_folder import RunFolder
from sandboxes.extras import missing_extra

__all__ = [
    "COLUMNS",
    "TABLE_GROUPS",
    "TABLE_SECONDS",
    "TRANSCRIPT_CHARS",
    "Groups",
    "Track",
    "check_tracking",
    "tracker",
]


def check_tracking(config: TrackingConfig) -> None:
    """Refuses a tracker that cannot work, without importing it."""
    if config.tensorboard:
        _require("tensorboard", extra="tensorboard")
    if config.mlflow_experiment is not None:
        _require("mlflow", extra="mlflow")
        if (tracking_uri(config) or "sqlite").startswith(("sqlite", "postgres", "mysql", "mssql")):
            _require("sqlalchemy", "alembic", extra="mlflow")
        if not config.mlflow_experiment.strip():
            raise ConfigError("tracking.mlflow_experiment is empty. Name one, or set it to null")
    if re.search(r"://[^/]*:[^/]*@", config.mlflow_uri or ""):
        raise ConfigError(
            "tracking.mlflow_uri holds a password, which would be saved with the config. "
            "Give the URI in MLFLOW_TRACKING_URI instead"
        )


@contextmanager
def tracker(
    config: TrackingConfig, folder: RunFolder, values: Mapping[str, Any]
) -> Iterator[Track]:
    check_tracking(config)
    with ExitStack() as stack:
        trackers = []
        if config.project is not None:
            trackers.append(wandb_tracker(config, folder, values))
        if config.tensorboard:
            trackers.append(in_background(TensorBoardSink(folder, values), folder.metrics()))
        if config.mlflow_experiment is not None:
            trackers.append(in_background(MlflowSink(config, folder, values), folder.metrics()))
        tracks = [stack.enter_context(one) for one in trackers]

        def track(metrics: Mapping[str, float], groups: Groups = ()) -> None:
            for one in tracks:
                one(metrics, groups)

        yield track


def _require(*modules: str, extra: str) -> None:
    for module in modules:
        if not importlib.util.find_spec(module):
            raise ConfigError(missing_extra(module, extra))
