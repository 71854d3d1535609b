"""What one actor takes of its node."""

import gc
import os
import tempfile


def collect_garbage_less_often() -> None:
    """At Python's default, collections take a quarter of the time that importing torch does."""
    gc.set_threshold(50_000)


def cpu_threads(asked: int | None) -> int:
    """Half of the cores by default, since an engine and a trainer often share a machine."""
    return asked or max(1, len(os.sched_getaffinity(0)) // 2)


def scratch_folder(role: str) -> tempfile.TemporaryDirectory[str]:
    """Beside Ray's own files, where an embedded cluster also removes what a killed actor left."""
    return tempfile.TemporaryDirectory(prefix=f"rollout-{role}-", dir=os.getenv("RAY_TMPDIR"))
