"""Checks that the run folder's disk has room for the checkpoints that a run will keep."""

import logging
import math
import shutil
from contextlib import suppress
from dataclasses import replace

from actors.cluster.fitting import OVERRULE
from actors.cluster.node_checks import Finding
from actors.memory.budgets import Budget, disk_budget
from actors.memory.shape import UnknownShape, is_large, shape_of
from actors.plan import Plan
from rollout.errors import ConfigError
from rollout.storage.run_folder import RunFolder

log = logging.getLogger(__name__)


def check_disk_room(plan: Plan, folder: RunFolder, keeps_best: bool) -> None:
    if not (plan.model and is_large(plan.model.settings())):
        return
    for finding in disk_findings(plan, folder, keeps_best):
        if finding.status == "FAIL":
            raise ConfigError(f"the run needs {finding.text}")
        if finding.status == "warn":
            log.warning(f"The run needs {finding.text}.")


def disk_findings(plan: Plan, folder: RunFolder | None, keeps_best: bool) -> list[Finding]:
    """Without a folder, or with one at a URL, it only says how much room they take."""
    if not (plan.trains and plan.engine.kind.holds_weights):
        return []
    is_here = folder is not None and "://" not in folder.location
    done = folder.progress()[0] if folder and is_here and folder.checkpoint else 0
    if plan.train.steps <= done:
        return []
    room = _room(folder) if folder and is_here else None
    try:
        budget = _budget(plan, keeps_best, room)
    except UnknownShape:
        return []  # The check of memory says so.
    if budget.fits:
        return [Finding("ok", "disk", str(budget))]
    text = f"{budget}. Point run.dir at a larger disk"
    fewer = replace(plan, train=plan.train.model_copy(update={"keep_checkpoints": 1}))
    text += ", or set train.keep_checkpoints=1" * _budget(fewer, keeps_best, room).fits
    if plan.cluster.check_memory:
        return [Finding("FAIL", "disk", f"{text}. {OVERRULE}")]
    return [Finding("warn", "disk", text)]


def _budget(plan: Plan, keeps_best: bool, room: int | None) -> Budget:
    assert plan.model
    train = plan.train
    taken = math.ceil(train.steps / train.checkpoint_every) + keeps_best
    # The oldest goes only once the next is whole.
    count = min(taken, (train.keep_checkpoints or taken) + keeps_best + 1)
    return disk_budget(plan, shape_of(plan.model.settings()), count, room)


def _room(folder: RunFolder) -> int:
    """What is free, and what the run's own checkpoints hold already."""
    nearest = next(path for path in (folder.path, *folder.path.parents) if path.exists())
    own = {}
    for path in (*folder.path.glob("checkpoints/**/*"), *folder.path.glob("bases/**/*")):
        with suppress(OSError):
            facts = path.stat()
            own[facts.st_ino] = facts.st_size  # Checkpoints may share a file.
    return shutil.disk_usage(nearest).free + sum(own.values())
