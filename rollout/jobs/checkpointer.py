"""Takes a training run's checkpoints, one at a time, and writes them while the run goes on."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from actors.rpc.handle import ActorDied, ClusterError
from actors.trainer.recovery import MAX_RESTARTS_IN_A_ROW, Client, FaultTolerantTrainer
from environments.episode.user_code import cancel
from rollout.config.schema import Config
from rollout.reporting.metrics import Metrics
from rollout.storage.run_folder import RunFolder, Work

if TYPE_CHECKING:  # It imports torch.
    from actors.trainer.saver import CheckpointSaver

log = logging.getLogger(__name__)

PAUSE, WRITE = "time/checkpoint_pause", "time/checkpoint_write"


class Checkpointer:
    def __init__(self, config: Config, folder: RunFolder, trainer: FaultTolerantTrainer) -> None:
        self._config, self._folder, self._trainer = config, folder, trainer
        self._task: asyncio.Task[None] | None = None
        self._step, self._is_needed = 0, False
        self.is_overdue = False
        """A rank's death has cost the last checkpoint."""
        self._in_step = asyncio.Lock()
        self._metrics: Metrics = {}

    @asynccontextmanager
    async def writing(self) -> AsyncIterator[None]:
        """Wraps the run. If that fails for a reason of its own, a write still gets to end."""
        try:
            yield
        except Exception as error:
            try:
                if not isinstance(error, ClusterError):
                    await self.wait()
            except Exception as second:  # The first error is the one to report.
                log.warning(f"The last checkpoint was not written: {second}")
            raise
        finally:
            await cancel([self._task] if self._task else [])

    async def begin(self, position: int, best: int | None, is_needed: bool) -> None:
        """Returns once the ranks have copied their state, after the write before has ended.

        No later checkpoint can stand in for one that `is_needed`, so the next step waits for it.
        """
        started, step = time.perf_counter(), self._trainer.version
        if self._task and self._step == step:
            self._is_needed |= is_needed
            if not self._task.done():
                return
        await self.wait()
        if self._folder.checkpoint and self._folder.progress()[0] == step:
            return
        self._step, self._is_needed, self.is_overdue = step, is_needed, False
        copied = asyncio.get_running_loop().create_future()
        self._task = asyncio.create_task(self._write_until_done(position, best, copied))
        await asyncio.wait([copied, self._task], return_when=asyncio.FIRST_COMPLETED)
        self._add(PAUSE, started)
        if self._task.done():
            await self.wait()

    async def wait(self) -> None:
        """Until nothing is being written. Raises what made the write fail."""
        if self._task:
            await asyncio.wait([self._task])
            task, self._task = self._task, None
            task.result()

    @asynccontextmanager
    async def stepping(self) -> AsyncIterator[None]:
        """Wraps a step and its weight sync, which no commit may come between."""
        if self._task and (self._is_needed or self._task.done()):
            started, had_ended = time.perf_counter(), self._task.done()
            await self.wait()
            if not had_ended:
                self._add(PAUSE, started)
        async with self._in_step:
            yield

    def take_metrics(self) -> Metrics:
        """Since the last call."""
        metrics, self._metrics = self._metrics, {}
        return metrics

    async def _write_until_done(
        self, position: int, best: int | None, copied: asyncio.Future[None]
    ) -> None:
        for tries_left in reversed(range(MAX_RESTARTS_IN_A_ROW + 1)):
            restarts = self._trainer.restarts
            try:
                return await self._write(position, best, copied)
            except ClusterError as error:
                is_lost = isinstance(error, ActorDied) or self._trainer.restarts > restarts
                if not (is_lost and tries_left and copied.done()):
                    raise
                log.warning(f"{error}. The checkpoint is taken again.")
                if not self._is_needed:  # The ranks may have moved on.
                    self.is_overdue = True
                    return None
        return None

    async def _write(self, position: int, best: int | None, copied: asyncio.Future[None]) -> None:
        keep = self._config.train.keep_checkpoints, self._config.rollout.keep_groups
        checkpoint = self._folder.new_checkpoint(self._step, position, *keep, best, self._alone)
        async with checkpoint as draft:
            saver = await self._trainer.use("checkpoint", lambda client: self._copy(client, draft))
            started = time.perf_counter()
            if not copied.done():
                copied.set_result(None)
            if saver:
                await saver.finish()
            self._add(WRITE, started)

    async def _copy(self, client: Client, draft: Path) -> "CheckpointSaver | None":
        if not hasattr(client, "saver"):  # Tinker keeps the weights, and has little to write.
            await client.save_checkpoint(draft)
            return None
        await client.saver.begin(draft, with_base=not self._folder.has_base)
        return client.saver

    async def _alone(self, commit: Work) -> None:
        """Ranks that restart read the checkpoint and the groups that a commit deletes."""
        async with self._in_step:
            await self._trainer.use("checkpoint", lambda _: commit())

    def _add(self, key: str, started: float) -> None:
        self._metrics[key] = self._metrics.get(key, 0) + time.perf_counter() - started
