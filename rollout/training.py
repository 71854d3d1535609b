"""The `train` job: roll out a batch, take a step, publish the weights."""

import asyncio
import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import aclosing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from actors.calls import ClusterError
from actors.cluster import connect
from actors.fleet import launch
from actors.trainer_client import TrainerClient
from environments.outcome import scored_data_group
from rollout.config import Config
from rollout.errors import RunError
from rollout.metrics import Metrics, batch_metrics, eval_metrics
from rollout.preflight import Prepared, prepare
from rollout.progress import progress_bar, step_line, summary
from rollout.run_folder import RunFolder
from rollout.scheduler import OutOfTasks, Scheduler
from rollout.startup import start_actors
from rollout.tracking import Track, tracker

log = logging.getLogger(__name__)


@dataclass
class TrainingLoop:
    config: Config
    scheduler: Scheduler
    trainer: TrainerClient
    folder: RunFolder
    track: Track
    success_reward: float

    async def run(self) -> None:
        steps, done = self.config.train.steps, self.folder.progress()[0]
        with progress_bar("Training", steps, done) as advance:
            if self.folder.checkpoint is None:
                self._record({"step": 0} | await self._evaluate())
                if self.config.model.warm_start or steps == 0:
                    await self._checkpoint(0)
            for step in range(done + 1, steps + 1):
                metrics = await self._step(step)
                if step % self.config.rollout.eval_every == 0 or step == steps:
                    metrics |= await self._evaluate()
                self._record(metrics)
                if step % self.config.train.checkpoint_every == 0 or step == steps:
                    await self._checkpoint(step)
                advance()

    async def _step(self, step: int) -> Metrics:
        metrics: Metrics = {"step": step}
        with _timed(metrics, "time/step"):
            with _timed(metrics, "time/rollout"):
                try:
                    batch = await self.scheduler.next_batch(self.config.train.steps - step + 1)
                except OutOfTasks:
                    await self._checkpoint(step - 1)
                    raise RunError(f"the environment ran out of items in step {step}") from None
            groups = [scored_data_group(g.scored, g.id, g.task.temperature) for g in batch.groups]
            with _timed(metrics, "time/train"):
                metrics |= batch_metrics(batch, step - 1) | await self.trainer.step(groups)
            _check_logprob_gap(metrics, self.config.train.max_logprob_gap)
            with _timed(metrics, "time/weights"):
                await self.trainer.publish_weights()
            self.folder.add_groups(step, groups[: self.config.rollout.keep_groups])
        return metrics

    async def _evaluate(self) -> Metrics:
        timing: Metrics = {}
        with _timed(timing, "time/eval"):
            metrics = eval_metrics(await self.scheduler.evaluate(), self.success_reward)
        return metrics and metrics | timing

    async def _checkpoint(self, step: int) -> None:
        if self.folder.checkpoint and self.folder.progress()[0] == step:
            return
        keep = self.config.train.keep_checkpoints
        async with self.folder.new_checkpoint(step, self.scheduler.position, keep) as path:
            await self.trainer.save_checkpoint(path)

    def _record(self, metrics: Metrics) -> None:
        self.folder.add_metrics(metrics)
        self.track(metrics)
        log.info(step_line(metrics, self.config.train.steps))


def run_training(config: Config) -> RunFolder:
    """Trains until `train.steps`, from the run folder's newest checkpoint if it has one."""
    folder = RunFolder.at(config.run.dir)
    values = config.model_dump(mode="json")
    values["run"]["dir"] = str(folder.path)
    folder.check_resumable(values)
    if folder.checkpoint and folder.progress()[0] >= config.train.steps:
        log.info(f"This run has already reached step {folder.progress()[0]}.")
    else:
        with (
            tempfile.TemporaryDirectory(prefix="rollout-model-") as scratch,
            asyncio.Runner() as io,
        ):
            prepared = io.run(prepare(config, folder.id, folder.checkpoint, Path(scratch)))
            with folder.writing(values), tracker(config.tracking, folder, values) as track:
                log.info(f"Writing to {folder.path}")
                try:
                    with connect(config.cluster):
                        io.run(_train(config, prepared, folder, track))
                except ClusterError as error:
                    raise _with_details_saved(error, folder) from error
    log.info(summary(folder.metrics(), folder.path))
    return folder


async def _train(config: Config, prepared: Prepared, folder: RunFolder, track: Track) -> None:
    await prepared.feed.skip_to(folder.progress()[1])
    async with launch(prepared.plan, config.rollout.episode_timeout) as fleet:
        await start_actors(fleet, prepared.model, config.model.warm_start, folder.checkpoint)
        staleness = config.train.max_staleness
        scheduler = Scheduler(fleet.dispatcher, prepared.feed, config.rollout, staleness)
        async with aclosing(scheduler):
            success_reward = prepared.success_reward
            await TrainingLoop(
                config, scheduler, fleet.trainer, folder, track, success_reward
            ).run()


def _check_logprob_gap(metrics: Metrics, limit: float) -> None:
    """Only fresh samples are judged, since stale ones are meant to differ."""
    gap = metrics["logprob/mismatch_mean"]
    if metrics["staleness/max"] == 0 and not gap <= limit:
        raise RunError(
            f"the engines and the trainer disagree: their logprobs for the same tokens and weights "
            f"differ by {gap:.3g} on average (train.max_logprob_gap={limit}). The engines probably "
            "did not load every weight of this architecture. Try engine=transformers to confirm it"
        )


def _with_details_saved(error: ClusterError, folder: RunFolder) -> RunError:
    if not error.details:
        return RunError(str(error))
    path = folder.path / "error.log"
    path.write_text(error.details)
    return RunError(f"{error}\nThe details are in {path}")


@contextmanager
def _timed(metrics: Metrics, key: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    metrics[key] = time.perf_counter() - started
