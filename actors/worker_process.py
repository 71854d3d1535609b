"""Sets up an actor's process: its garbage collector, CPU threads and scratch folder."""

import gc
import os
import shutil
import tempfile
from pathlib import Path

from sandboxes.owner import is_dead, new_owner


def collect_garbage_less_often() -> None:
    """At Python's default, collections take a quarter of the time that importing torch does."""
    gc.set_threshold(50_000)


def cpu_threads(asked: int | None, alone: bool = False) -> int:
    """An engine and a trainer often share a machine. If they run at once, each gets half."""
    return asked or max(1, len(os.sched_getaffinity(0)) // (1 if alone else 2))


def scratch_folder(role: str) -> tempfile.TemporaryDirectory[str]:
    """Makes a folder beside Ray's files, and removes those that killed actors of the role left."""
    root, prefix = Path(os.getenv("RAY_TMPDIR") or tempfile.gettempdir()), f"rollout-{role}-"
    for folder in root.glob(f"{prefix}*.*"):
        if is_dead(folder.stem.removeprefix(prefix)):
            shutil.rmtree(folder, ignore_errors=True)
    return tempfile.TemporaryDirectory(prefix=f"{prefix}{new_owner()}.", dir=root)
