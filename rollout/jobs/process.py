"""The `process` job: write each scored group as it ends, then export the good conversations."""

import logging
from contextlib import suppress

from environments.data.jsonl import ResultLog
from environments.scheduling.scheduler import Batch, OutOfTasks
from environments.sft_export import SftExport
from environments.transcripts.page import write_page
from rollout.config.schema import Config
from rollout.errors import ConfigError
from rollout.jobs.base import Job, Running
from rollout.preflight.prepare import Prepared
from rollout.reporting.metrics import batch_metrics
from rollout.reporting.progress import progress_bar, step_line
from rollout.storage.run_folder import RunFolder

log = logging.getLogger(__name__)

GROUPS_ON_PAGE = 200


class Processing(Job):
    name = "process"

    def __init__(self, config: Config, folder: RunFolder, prepared: Prepared) -> None:
        super().__init__(config, folder, prepared)
        self._wanted = config.process.groups or self.feed.sources[0].env.config.total_steps
        if self._wanted < 1:
            raise ConfigError("set process.groups to the number of groups that you want")
        self._groups = ResultLog(folder.path / "groups.jsonl")
        ids = (group["group_overrides"]["group_id"] for group in self._groups)
        self._done = {group_id.partition(".")[0] for group_id in ids}

    def has_work(self) -> bool:
        return len(self._done) < self._wanted

    async def work(self, running: Running) -> None:
        self._groups.mend()
        batch = Batch()
        with progress_bar("Processing", self._wanted, len(self._done)) as advance:
            with suppress(OutOfTasks):
                while missing := self._wanted - len(self._done):
                    rollout = await running.scheduler.next_finished(missing, skip=self._done)
                    for group in rollout.data:
                        group["group_overrides"].setdefault("tools", rollout.task.tools)
                        self._groups.append(group)
                    running.runtime.dispatcher.forget([rollout.id])
                    (batch.groups if rollout.data else batch.dropped).append(rollout)
                    if rollout.data:
                        self._done.add(rollout.id)
                        advance()
                    if len(batch.groups) == self.config.rollout.groups_per_step:
                        await self._record(running, batch)
                        batch = Batch()
            if batch.groups or batch.dropped:
                await self._record(running, batch)
        if not self._done:
            raise running.scheduler.failures.stop("no group was scored before the items ran out")

    def conclude(self) -> str:
        page = [group for _, group in zip(range(GROUPS_ON_PAGE), self._groups, strict=False)]
        write_page(page, self.folder.path / "groups.html")
        bars = {s.name: getattr(s.env.config, "success_reward", 1.0) for s in self.feed.sources}
        export = SftExport(self.config.process, bars)
        ResultLog(self.folder.path / "sft.jsonl").replace(export.rows(self._groups))
        short = " The environment has no more items." if self.has_work() else ""
        return f"{len(self._done)} groups are in groups.jsonl.{short}\n{export.summary()}"

    async def _record(self, running: Running, batch: Batch) -> None:
        """Logs metrics, using the number of groups written so far as the step."""
        metrics = await running.env_metrics() | batch_metrics(batch, running.env_names)
        metrics["step"] = len(self._done)
        await running.record(metrics, batch)
        await self.folder.keep_up()
        log.info(step_line(metrics, self._wanted, "group"))
