"""How a run's last start ended. It is kept in run.json, so a copy of the folder says the same."""

import os
import socket
import time
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Literal

from environments.data.redaction import blank
from rollout.errors import ConfigError, RunError, Terminated

ERROR_LOG = "error.log"
MAX_REASON_CHARS = 2000


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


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
    cores: int = field(default_factory=usable_cores)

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
