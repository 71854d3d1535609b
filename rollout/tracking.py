"""Sends a run's metrics to wandb, when a project is configured."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import wandb

from environments.redaction import redact
from rollout.config import TrackingConfig
from rollout.errors import ConfigError
from rollout.run_folder import RunFolder

Track = Callable[[Mapping[str, float]], None]


@contextmanager
def tracker(
    config: TrackingConfig, folder: RunFolder, values: Mapping[str, Any]
) -> Iterator[Track]:
    if config.project is None:
        yield lambda metrics: None
        return
    try:
        run = wandb.init(
            project=config.project,
            entity=config.entity,
            name=config.name or folder.path.name,
            id=folder.id,
            resume="allow",
            mode=config.mode,
            dir=folder.path,
            config=redact(values),
            # Its record of the machine would hold the command line, secrets included.
            settings=wandb.Settings(quiet=True, console="off", x_disable_meta=True),
        )
    except wandb.Error as error:
        raise ConfigError(f"wandb: {error}. Log in, or set tracking.mode=offline") from error
    with run:
        # Not wandb's own counter, which cannot go back to a checkpoint's step.
        run.define_metric("*", step_metric="step")
        yield lambda metrics: run.log(dict(metrics))
