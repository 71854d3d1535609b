"""Sets up an actor's process: its garbage collector, CPU threads and scratch folder."""

import functools
import gc
import multiprocessing.spawn
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from sandboxes.temporary import temporary_folder

GC_THRESHOLD = 50_000
GC_GROWTH = 1 / 8


def collect_garbage_less_often() -> None:
    """At Python's default, collections take a quarter of the time that importing torch does."""
    gc.set_threshold(GC_THRESHOLD)


@functools.cache
def collect_garbage_as_the_heap_grows() -> None:
    """For a driver. At a fixed threshold every batch sets off collections, which find nothing.

    With 100,000 episodes in flight they would take half of its time.
    """

    def after_collection(phase: str, _: Any) -> None:
        if phase == "stop":
            gc.set_threshold(max(GC_THRESHOLD, int(sys.getallocatedblocks() * GC_GROWTH)))

    collect_garbage_less_often()
    gc.callbacks.append(after_collection)


@functools.cache
def collect_garbage_less_often_in_spawned_children() -> None:
    """vLLM's core imports all of vLLM before it runs any code of ours."""
    plain = multiprocessing.spawn.get_command_line

    def with_threshold(**options: Any) -> list[str]:
        command = plain(**options)
        program = command.index("-c") + 1
        command[program] = f"import gc; gc.set_threshold({GC_THRESHOLD}); {command[program]}"
        return command

    multiprocessing.spawn.get_command_line = with_threshold


def cpu_threads(asked: int | None, alone: bool = False) -> int:
    """An engine and a trainer often share a machine. If they run at once, each gets half."""
    return asked or max(1, usable_cores() // (1 if alone else 2))


def usable_cores(process: Path = Path("/proc/self")) -> int:
    """A container sees all of its node's cores, and is throttled if it runs a thread on each."""
    quotas = (max(1, int(quota)) for quota in map(_cpu_quota, _cpu_cgroups(process)) if quota)
    return min([len(os.sched_getaffinity(0)), *quotas])


def _cpu_cgroups(process: Path) -> Iterator[Path]:
    """Yields the process's cgroups of both versions, and those of their ancestors that it sees."""
    try:
        cgroups, mounts = ((process / n).read_text().splitlines() for n in ("cgroup", "mountinfo"))
    except OSError:
        return
    own = {}
    for _, controllers, path in (line.split(":", 2) for line in cgroups):
        if "cpu" in controllers.split(",") or not controllers:
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for mount in mounts:
        *_, kind, _, options = fields = mount.split(" ")
        if kind in own and (kind == "cgroup2" or "cpu" in options.split(",")):
            # A container's mount often begins at its own cgroup.
            root, folder = fields[3:5]
            inner = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            yield from (Path(folder, level) for level in (inner, *inner.parents))


def _cpu_quota(cgroup: Path) -> float | None:
    """In cores. No limit is written as "max" in version 2, and as -1 in version 1."""
    for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError):
            quota, period = " ".join((cgroup / name).read_text() for name in files).split()
            return int(quota) / int(period) if quota.isdigit() else None
    return None


def scratch_folder(role: str) -> tempfile.TemporaryDirectory[str]:
    """Makes a folder beside Ray's files, and removes those that killed actors left."""
    return temporary_folder(role, Path(os.getenv("RAY_TMPDIR") or tempfile.gettempdir()).resolve())
