"""Sets up an actor's process: its garbage collector, CPU threads and scratch folder."""

import gc
import os
import tempfile
from pathlib import Path

from sandboxes.temporary import temporary_folder


def collect_garbage_less_often() -> None:
    """At Python's default, collections take a quarter of the time that importing torch does."""
    gc.set_threshold(50_000)


def cpu_threads(asked: int | None, alone: bool = False) -> int:
    """An engine and a trainer often share a machine. If they run at once, each gets half."""
    return asked or max(1, len(os.sched_getaffinity(0)) // (1 if alone else 2))


def scratch_folder(role: str) -> tempfile.TemporaryDirectory[str]:
    """Makes a folder beside Ray's files, and removes those that killed actors left."""
    return temporary_folder(role, Path(os.getenv("RAY_TMPDIR") or tempfile.gettempdir()).resolve())
