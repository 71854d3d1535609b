"""Starts a wandb run that is sent no key, for scripts and for the cluster's jobs."""

import os
from collections.abc import Mapping
from typing import Any

from environments.data.redaction import redact


def start_run(config: Mapping[str, Any], **options: Any) -> Any:
    """The options are those of `wandb.init`, and its errors are raised."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # Or even an offline run calls out.
    import wandb

    # Each of these would upload text that can hold a key: output, command line, source.
    settings = wandb.Settings(
        quiet=True, console="off", x_disable_meta=True, save_code=False, disable_git=True
    )
    return wandb.init(config=redact(config), settings=settings, **options)
