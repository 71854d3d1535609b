"""Tells how a run stands from what its files hold, so that a copy says what the original does."""

import json
import re
import socket
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from environments.transcripts.reading import number
from rollout.storage.status import ERROR_LOG, Machine

LOCKS = Path("/proc/locks")
NO_END = "It recorded no end, and no driver on this machine has it."


@dataclass(frozen=True)
class Standing:
    state: str
    """`running`, `finished`, `stopped`, `failed`, or `unfinished` where the files say no more."""
    reason: str | None = None
    has_error_log: bool = False


@dataclass(frozen=True)
class Progress:
    step: float | None
    steps: float | None
    checkpoint: int | None
    time: float | None
    """When its newest metrics were measured."""


def recorded_status(folder: Path) -> dict[str, Any]:
    """Empty for a run of the first release, which recorded none."""
    with suppress(OSError, ValueError, AttributeError):
        if isinstance(status := json.loads((folder / "run.json").read_bytes()).get("status"), dict):
            return status
    return {}


def recorded_machine(folder: Path) -> Machine | None:
    with suppress(KeyError, TypeError, ValueError):
        machine = recorded_status(folder)["machine"]
        return Machine(int(machine["cores"]), int(machine["gpus"]))
    return None


def standing(folder: Path, job: str, location: str, progress: Progress) -> Standing:
    """`location` is the run's own `run.dir`."""
    # The lock first: a driver records its end before it lets go, so this order misses neither.
    is_locked, status = _is_locked(folder / ".lock"), recorded_status(folder)
    if (state := status.get("state")) in ("finished", "stopped", "failed"):
        reason = status.get("reason")
        return Standing(state, reason and str(reason), bool(status.get("has_error_log")))
    if is_locked:
        return Standing("running")
    if not status:
        return _inferred(folder, job, progress)
    is_here = status.get("host") == socket.gethostname() and location == str(folder)
    if is_here and LOCKS.exists():
        return Standing("stopped", "Its driver was killed before it could record an end.")
    return Standing(
        "unfinished",
        f"{NO_END} It was killed, or still runs on {status.get('host')}, or was copied as it ran.",
    )


def _inferred(folder: Path, job: str, progress: Progress) -> Standing:
    step, steps, checkpoint = progress.step, progress.steps, progress.checkpoint
    took_every_step = step is not None and steps is not None and step >= steps
    lacks_checkpoint = took_every_step and checkpoint is not None and checkpoint < (step or 0)
    if job in ("train", "sft", "serve"):
        is_finished = took_every_step and not lacks_checkpoint
    else:
        is_finished = (folder / ("sft.jsonl" if job == "process" else "metrics.json")).exists()
    if is_finished:
        return Standing("finished")
    with suppress(OSError):
        # Copying makes a file only newer, so a step after this time proves a resume.
        if (folder / ERROR_LOG).stat().st_mtime >= (number(progress.time) or 0):
            return Standing("failed", has_error_log=True)
    if lacks_checkpoint:
        return Standing(
            "unfinished", f"It took every step, but its last checkpoint is of step {checkpoint}."
        )
    return Standing("unfinished", f"{NO_END} It was stopped or killed, or runs elsewhere.")


def _is_locked(lock: Path) -> bool:
    """Asks Linux, since trying the lock could turn away a run that is just starting."""
    with suppress(OSError):
        held = LOCKS.read_text()
        return bool(re.search(rf"FLOCK .*:{lock.stat().st_ino} ", held))
    return False
