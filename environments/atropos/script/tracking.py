"""Starts a script's wandb run. No run fails for want of one."""

import logging
import netrc
import os
import time
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

import wandb

from environments.atropos.wandb_run import start_run

logger = logging.getLogger(__name__)


def start_wandb(env: Any) -> None:
    """Turns `use_wandb` off if there is no run to log to."""
    config = env.config
    if not config.use_wandb or wandb.run:
        return
    config.use_wandb = False
    if not _may_start():
        logger.info("wandb is off: nobody is logged in, and WANDB_MODE is not offline.")
        return
    try:
        start_run(
            config.model_dump(mode="json", fallback=repr) | {"use_wandb": True},
            project=env.wandb_project,
            group=env.wandb_group or None,
            name=f"{config.wandb_name or env.name}-{time.strftime('%Y-%m-%d-%H%M%S')}",
        )
        config.use_wandb = True
    except wandb.Error as error:
        logger.warning("wandb is off: %s", error)


def _may_start() -> bool:
    variables = os.environ
    if variables.get("WANDB_MODE") in ("offline", "dryrun", "disabled"):
        return True
    if variables.get("WANDB_API_KEY") or variables.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlsplit(variables.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    with suppress(OSError, netrc.NetrcParseError):
        return host in netrc.netrc(variables.get("NETRC")).hosts
    return False
