"""Warns, from a run's first steps on, if its stored groups will outgrow the disk."""

import logging
import shutil
from pathlib import Path

from rollout.config.schema import Config
from rollout.storage.checkpoints import SavedSteps

log = logging.getLogger(__name__)


class DiskForecast:
    def __init__(self, folder: Path, config: Config) -> None:
        self._folder, self._config, self._has_warned = folder, config, False

    def observe(self, step: int) -> None:
        """Call it once the step's groups are stored. Later steps are taken to be as large."""
        train, rollout = self._config.train, self._config.rollout
        size = SavedSteps(self._folder).groups(step).path.stat().st_size
        room, left = shutil.disk_usage(self._folder).free, train.steps - step
        # A step is whole until a checkpoint covers it, and that is written while others come.
        whole = min(left, 2 * train.checkpoint_every)
        kept = rollout.groups_per_step if rollout.keep_groups is None else rollout.keep_groups
        trimmed = size * (left - whole) / rollout.groups_per_step
        needed = size * whole + trimmed * min(kept, rollout.groups_per_step)
        if needed <= room or self._has_warned:
            return
        self._has_warned = True
        # Half of the room is left for checkpoints, and for episodes that grow.
        fitting = int((room / 2 - size * whole) // trimmed) if trimmed else -1
        fix = f"rollout.keep_groups={fitting}"
        if fitting < 0:
            fix = "rollout.keep_groups=0 and a lower train.checkpoint_every"
        log.warning(
            f"A step's groups take {size / 2**20:,.0f} MiB, so the rest of the run needs "
            f"{needed / 2**30:,.1f} GiB, and {self._folder} has {room / 2**30:,.1f} GiB free. "
            f"Resume with {fix}, or move run.dir to a larger disk."
        )
