"""The base of the jobs that run on a cluster, which starts what they all need."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack, ExitStack, aclosing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from actors.cluster.connect import connect
from actors.plan import Plan, SnapshotPlan
from actors.roles import SavedReplicas
from actors.rpc.handle import ClusterError
from actors.runtime import Runtime, launch
from environments.atropos.run_api import RunApiError
from environments.atropos.uncalled_hooks import uncalled_on_cluster, uncalled_warning
from environments.scheduling.scheduler import Batch, Scheduler
from rollout.config.schema import Config
from rollout.errors import ConfigError, RunError
from rollout.jobs.startup import start_actors
from rollout.preflight.group_plans import rollout_of
from rollout.preflight.prepare import Prepared, prepare
from rollout.reporting.bottleneck import bottleneck
from rollout.reporting.metrics import Metrics, merge_reports
from rollout.reporting.progress import waiting_for
from rollout.reporting.tracking import Track, tracker
from rollout.storage.run_folder import RunFolder
from rollout.storage.status import Machine
from sandboxes.temporary import temporary_folder
from train.samples import Group

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Running:
    runtime: Runtime
    scheduler: Scheduler
    track: Track
    folder: RunFolder

    @property
    def env_names(self) -> list[str]:
        return [env.name for env in self.runtime.plan.envs]

    async def env_metrics(self, prefix: str = "") -> Metrics:
        """Returns the metrics that the environments report in `wandb_log`."""
        return merge_reports(await self.runtime.reports(), self.env_names, prefix)

    async def record(
        self, metrics: Metrics, batch: Batch | None = None, earlier: Metrics | None = None
    ) -> Metrics:
        """Adds the cluster's timings, and sends the metrics to the run folder and the trackers.

        Trackers cannot go back, so they get the `earlier` step's late metrics along with these.
        """
        metrics = await self.runtime.metrics() | metrics
        self.folder.add_metrics(metrics)
        self.track(tracked := (earlier or {}) | metrics, batch.data if batch else ())
        self.runtime.gauges.set(tracked)
        return metrics


class Job(ABC):
    name: str

    def __init__(self, config: Config, folder: RunFolder, prepared: Prepared) -> None:
        """Raises ConfigError if the job cannot run. No actor has started and nothing is written."""
        self.config, self.folder, self.feed = config, folder, prepared.feed

    @classmethod  # noqa: B027 (optional)
    def check(cls, config: Config) -> None:
        """Refuses a config before its model and environments are loaded."""

    @classmethod
    async def prepare(
        cls, config: Config, folder: RunFolder, scratch: Path, checks_disk: bool = True
    ) -> Prepared:
        if config.sft.data:
            raise ConfigError(
                f"sft.data is for `rollout sft`. `rollout {cls.name}` takes conversations as "
                "model.warm_start.teacher=FILE"
            )
        return await prepare(config, folder, scratch, cls.name == "train", checks_disk)

    def batch(self, step: int) -> Sequence[Group]:
        """The groups of an earlier step, which ranks that restart take again."""
        return self.folder.groups(step)

    @abstractmethod
    def has_work(self) -> bool:
        """Returns False if an earlier run in this folder has already finished the job."""

    async def restore(self) -> SavedReplicas:
        """Restores the driver's environments, and returns what their replicas start from."""
        return {}

    @abstractmethod
    async def work(self, running: Running) -> None: ...

    @abstractmethod
    def conclude(self) -> str:
        """Writes any final files, and returns the summary that the command prints."""

    @classmethod
    def run(cls, config: Config) -> RunFolder:
        cls.check(config)
        folder = RunFolder.at(config.run.dir, cls.name)
        values = config.model_dump(mode="json")
        values["run"]["dir"] = folder.location
        with (
            folder.opened(),
            temporary_folder("model") as temp,
            asyncio.Runner() as io,
        ):
            folder.check_resumable(values)
            prepared = io.run(cls.prepare(config, folder, Path(temp)))
            values["train"]["steps"] = prepared.plan.train.steps  # `sft` counts them from its data.
            job = cls(config, folder, prepared)
            if job.has_work():
                job._name_uncalled_hooks()
                job._work_on_cluster(prepared, values, io)
            else:
                log.info("This run has no work left.")
            summary = job.conclude()
            if advice := bottleneck(folder.metrics(), values, Machine.here()):
                log.info(advice)
        log.info(f"{summary}\nRun folder: {folder.location}")
        return folder

    def _name_uncalled_hooks(self) -> None:
        for source in self.feed.sources:
            hooks = uncalled_on_cluster(self.name, source.collects)
            if warning := uncalled_warning(type(source.env), hooks, f"`rollout {self.name}`"):
                log.warning(warning)

    def _completed(self, plan: Plan) -> Plan:
        """Adds the run-api and snapshot settings, which depend on the job and its folder."""
        config, rollout = self.config, self.config.rollout
        if plan.trains and config.run_api.url:
            plan = replace(plan, run_api=config.run_api)
        turns = max([0, *(getattr(s.env.config, "max_agent_turns", 0) for s in self.feed.sources)])
        can_save = config.sandbox.saves_state and plan.expects_sandboxes
        if can_save and rollout.snapshot_turns and turns > rollout.snapshot_turns:
            limits = rollout.snapshot_turns, rollout.snapshot_time_share, rollout.snapshot_mb << 20
            plan = replace(plan, snapshots=SnapshotPlan(self.folder.episodes_url, *limits))
        return plan

    def _work_on_cluster(
        self, prepared: Prepared, values: Mapping[str, Any], io: asyncio.Runner
    ) -> None:
        config, folder = self.config, self.folder

        async def start_and_work(track: Track) -> None:
            replicas = await self.restore()
            plan = self._completed(prepared.plan)
            async with folder.watched(), AsyncExitStack() as stack:
                with waiting_for(lambda: "nodes with the resources that the run asks for"):
                    launching = launch(plan, config.rollout.episode_timeout)
                    runtime = await stack.enter_async_context(launching)
                runtime.saved_replicas |= replicas
                warm_start = config.model.warm_start
                await start_actors(runtime, prepared.model, warm_start, folder, self.batch)
                self.feed.watched = runtime.activity.driver_waits_for
                scheduler = Scheduler(runtime.dispatcher, self.feed, rollout_of(self.name, config))
                async with aclosing(scheduler):
                    await runtime.supervised(self.work(Running(runtime, scheduler, track, folder)))
                await runtime.supervised(runtime.dispatcher.forget_all())

        with folder.writing(values), tracker(config.tracking, folder, values) as track:
            log.info(f"Writing to {folder.location}")
            if prepared.model and (tokenizer := prepared.model.folder / "tokenizer.json").exists():
                folder.write(tokenizer.name, tokenizer.read_text())  # For the viewer's token view.
            try:
                with ExitStack() as stack:
                    with waiting_for(lambda: "Ray"):
                        stack.enter_context(connect(config.cluster))
                    io.run(start_and_work(track))
            except RunApiError as error:
                raise RunError(str(error)) from error
            except ClusterError as error:
                if not error.details:
                    raise RunError(str(error)) from error
                (path := folder.path / "error.log").write_text(error.details)
                raise RunError(f"{error}\nThe details are in {path}") from error
