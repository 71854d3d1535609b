"""How a run's last start ended. It is kept in run.json, so a copy of the folder says the same."""

import os
import socket
import time
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from environments.data.redaction import blank
from rollout.errors import ConfigError, RunError, Terminated

FORMAT = 2
"""The newest form of run folder that this release reads. A run has 1 until it stores a base."""
ERROR_LOG = "error.log"
MAX_REASON_CHARS = 2000
DEVICES = Path("/dev")


@dataclass(frozen=True)
class Machine:
    """The hardware that an embedded cluster has."""

    cores: int
    gpus: int

    @classmethod
    def here(cls) -> "Machine | None":
        """None in a Ray job, whose actors may be on any node."""
        if os.getenv("RAY_ADDRESS"):
            return None
        # Asks the driver's device files, since torch is too slow to import for this.
        gpus = len(list(DEVICES.glob("nvidia[0-9]*"))) or int((DEVICES / "dxg").exists())
        if (visible := os.getenv("CUDA_VISIBLE_DEVICES")) is not None:
            gpus = min(gpus, len(set(visible.split(",")) - {"", "-1"}))
        has_affinity = hasattr(os, "sched_getaffinity")
        return cls(len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1, gpus)


@dataclass(frozen=True)
class Status:
    state: Literal["running", "finished", "stopped", "failed"] = "running"
    """A driver that is killed leaves `running` behind."""
    reason: str | None = None
    has_error_log: bool = False
    """Whether error.log is of this start, and not left from an earlier one."""
    started: float = field(default_factory=time.time)
    ended: float | None = None
    host: str = field(default_factory=socket.gethostname)
    machine: Machine | None = field(default_factory=Machine.here)

    def ended_by(self, error: BaseException | None, secrets: Collection[str] = ()) -> "Status":
        ended = replace(self, ended=time.time())
        if error is None:
            return replace(ended, state="finished")
        if isinstance(error, Terminated):
            return replace(ended, state="stopped", reason="SIGTERM stopped it.")
        if isinstance(error, KeyboardInterrupt):  # The command line turns SIGTERM into this too.
            return replace(ended, state="stopped", reason="Ctrl-C or SIGTERM stopped it.")
        kind = "" if isinstance(error, RunError | ConfigError) else f"{type(error).__name__}: "
        reason = blank(f"{kind}{error}", secrets)[:MAX_REASON_CHARS]
        return replace(ended, state="failed", reason=reason)
