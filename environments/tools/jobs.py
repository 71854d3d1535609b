"""One episode's background jobs. There are never more than 64, and they end with the sandbox."""

import asyncio
import errno
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from environments.tools.episode import ToolFailure
from sandboxes.interface import Job

MAX_JOBS = 64
RETAINED_CHARS = 200_000


@dataclass(frozen=True)
class EndedJob:
    """A job that ended before its sandbox was saved."""

    pid: int
    output: str
    exit_code: int

    async def wait(self) -> int:
        return self.exit_code

    async def write(self, data: bytes) -> None:
        raise BrokenPipeError(errno.EPIPE, "The job's standard input is closed")

    async def close_stdin(self) -> None:
        pass

    async def kill(self) -> None:
        pass


@dataclass
class TrackedJob:
    session_id: str
    command: str
    job: Job
    notify_on_complete: bool
    watch_patterns: list[str]
    started: float = field(default_factory=time.monotonic)

    def summary(self) -> dict[str, object]:
        exit_code = self.job.exit_code
        return {
            "session_id": self.session_id,
            "command": self.command[:200],
            "status": "running" if exit_code is None else "exited",
            "pid": self.job.pid,
            "uptime_seconds": int(time.monotonic() - self.started),
            **({} if exit_code is None else {"exit_code": exit_code}),
        }

    def news(self) -> list[str]:
        """What the model asked to hear of and has not yet heard."""
        news = []
        exit_code = self.job.exit_code
        if self.watch_patterns:
            output = self.job.output
            seen = [pattern for pattern in self.watch_patterns if pattern in output]
            news += [f"{self.session_id} printed {pattern!r}" for pattern in seen]
            unseen = [pattern for pattern in self.watch_patterns if pattern not in seen]
            self.watch_patterns = unseen if exit_code is None else []
        if self.notify_on_complete and exit_code is not None:
            self.notify_on_complete = False
            news.append(f"{self.session_id} exited with code {exit_code}")
        return news


class Jobs:
    def __init__(self) -> None:
        self.by_id: dict[str, TrackedJob] = {}
        self._count = 0

    def save(self) -> dict[str, Any] | None:
        """The table as JSON, or None while a job runs."""
        if any(tracked.job.exit_code is None for tracked in self.by_id.values()):
            return None
        now = time.monotonic()
        jobs = [
            vars(t)
            | {"job": [t.job.pid, t.job.output, t.job.exit_code], "started": t.started - now}
            for t in self.by_id.values()
        ]
        return {"count": self._count, "jobs": jobs}

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> Self:
        jobs, now = cls(), time.monotonic()
        jobs._count = saved["count"]
        for fields in saved["jobs"]:
            revived = {"job": EndedJob(*fields["job"]), "started": fields["started"] + now}
            jobs.by_id[fields["session_id"]] = TrackedJob(**fields | revived)
        return jobs

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        self.by_id.clear()

    def reserve(self) -> str:
        """The next job's id. When the table is full, the oldest finished job is forgotten."""
        if len(self.by_id) >= MAX_JOBS:
            finished = [key for key, t in self.by_id.items() if t.job.exit_code is not None]
            if not finished:
                raise ToolFailure(f"{MAX_JOBS} background jobs are running. Kill one first.")
            del self.by_id[finished[0]]
        self._count += 1
        return f"proc_{self._count}"

    async def notifications(self) -> dict[str, list[str]]:
        """The field to add to a result, if there is anything to tell."""
        news = []
        for tracked in list(self.by_id.values()):
            if tracked.watch_patterns:
                await asyncio.sleep(0)  # Other episodes get a turn between scans.
            news += tracked.news()
        return {"notifications": news} if news else {}
