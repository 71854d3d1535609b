"""Reads and writes what a run stores for each step.

A file is written atomically. A step is committed by its line in metrics.jsonl.
"""

import asyncio
import json
import math
from collections.abc import (
    AsyncIterator,
    Callable,
    Iterable,
    Iterator,
    Mapping,
)
from contextlib import (
    asynccontextmanager,
    contextmanager,
)
from pathlib import Path
from typing import Any

from environments.data.jsonl import ResultLog, write_atomic
from rollout.storage.checkpoints import ENV_STATE, SavedSteps
from rollout.storage.local_disk import naming_a_full_disk
from rollout.storage.remote.remote_copy import RemoteCopy
from rollout.storage.step_routing import StepRouting

EPISODES = "episodes"


class RunRecords:
    def __init__(self, path: Path, job: str, remote: RemoteCopy | None) -> None:
        self.path, self.job, self._remote = path, job, remote
        self.location = remote.location if remote else str(path)
        """The folder as the user knows it, without credentials."""
        self._metrics, self._steps = ResultLog(path / "metrics.jsonl"), SavedSteps(path)
        self._routing = StepRouting(path)

    @property
    def episodes_url(self) -> str:
        """Where snapshots of unfinished episodes go. It keeps a URL's password: never show it."""
        if not self._remote:
            return f"{self.location}/{EPISODES}"
        base, mark, query = self._remote.url.partition("?")
        return f"{base.rstrip('/')}/{EPISODES}{mark}{query}"

    @property
    def checkpoint(self) -> Path | None:
        """The newest checkpoint, if there is one."""
        return self._steps.newest

    @property
    def has_base(self) -> bool:
        """Whether the next checkpoint can refer to a base that is stored already."""
        return bool((base := self._steps.shared_base) and base.exists())

    def progress(self) -> tuple[int, int]:
        """The newest checkpoint's step, and how many tasks the run had used by then."""
        record = self._steps.record()
        return record.step, record.position

    async def keep_up(self) -> None:
        """Waits while a URL is far behind. For jobs that write much and take no checkpoints."""
        if self._remote and self._remote.is_behind:
            await asyncio.to_thread(self._remote.catch_up)

    def write(self, name: str, text: str) -> None:
        with self._changing():
            write_atomic(self.path / name, [text])

    def metrics(self) -> list[dict[str, Any]]:
        return self._metrics.read()

    def last_step(self) -> dict[str, Any] | None:
        """The last line of the metrics."""
        return self._metrics.last()

    def add_metrics(self, metrics: Mapping[str, float]) -> None:
        with self._changing():
            self._metrics.append(_finite(metrics))

    def amend_metrics(self, step: int, metrics: Mapping[str, float]) -> None:
        """Adds to the line of an earlier step."""
        more = _finite(metrics)
        with self._changing():
            self._metrics.replace(m | more if m["step"] == step else m for m in self._metrics)

    def groups(self, step: int) -> list[dict[str, Any]]:
        return self._routing.put_back(self._steps.groups(step).read(), step)

    def add_groups(self, step: int, groups: Iterable[Mapping[str, Any]]) -> None:
        """Stores the complete batch, which a resumed run may have to train on again."""
        with self._changing():
            self._steps.groups(step).replace(self._routing.take_from(groups, step))

    @asynccontextmanager
    async def storing_groups(
        self, step: int, groups: Iterable[Mapping[str, Any]]
    ) -> AsyncIterator[asyncio.Future[None]]:
        """Runs `add_groups` beside the block, which ends only once that has."""
        storing = asyncio.ensure_future(in_thread(self.add_groups, step, groups))
        try:
            yield storing
        except BaseException:
            await asyncio.gather(storing, return_exceptions=True)  # The first error is reported.
            raise
        await storing

    def env_state(self, step: int) -> dict[str, Any] | None:
        """The environments' state and backlog after a step, if they had any."""
        checkpoint = self.path / "checkpoints" / f"step-{step}"
        paths = (self._steps.state_file(step), checkpoint / ENV_STATE)
        return next((json.loads(path.read_bytes()) for path in paths if path.exists()), None)

    def add_env_state(self, step: int, state: Mapping[str, Any]) -> None:
        with self._changing():
            write_atomic(self._steps.state_file(step), [json.dumps(state)])

    def add_evaluation(self, step: int, samples: Iterable[Mapping[str, Any]]) -> None:
        with self._changing():
            self._steps.evaluation(step).replace(samples)

    @contextmanager
    def _changing(self) -> Iterator[None]:
        if self._remote and self._remote.failure:
            raise self._remote.failure
        with naming_a_full_disk(self.path):
            yield


def _finite(metrics: Mapping[str, float]) -> dict[str, float | None]:
    return {key: value if math.isfinite(value) else None for key, value in metrics.items()}


async def in_thread(function: Callable[..., None], *args: Any) -> None:
    work = asyncio.ensure_future(asyncio.to_thread(function, *args))
    try:
        await asyncio.shield(work)
    finally:
        await asyncio.wait([work])  # Its thread cannot be cancelled.
