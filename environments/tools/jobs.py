"""One episode's background jobs. There are never more than 64, and they end with the sandbox."""

import asyncio
import itertools
import time
from dataclasses import dataclass, field
from typing import Self

from environments.tools.episode import ToolFailure
from sandboxes.interface import Job

MAX_JOBS = 64
RETAINED_CHARS = 200_000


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
        self._numbers = itertools.count(1)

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
        return f"proc_{next(self._numbers)}"

    async def notifications(self) -> dict[str, list[str]]:
        """The field to add to a result, if there is anything to tell."""
        news = []
        for tracked in list(self.by_id.values()):
            if tracked.watch_patterns:
                await asyncio.sleep(0)  # Other episodes get a turn between scans.
            news += tracked.news()
        return {"notifications": news} if news else {}
