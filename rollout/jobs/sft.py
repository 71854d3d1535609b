"""The `sft` job: supervised steps on conversations, with the trainer's ranks alone."""

import json
import logging
import math
import time
from collections.abc import Sequence
from pathlib import Path

from actors.trainer.recovery import Client
from rollout.config.schema import Config
from rollout.errors import ConfigError, Terminated
from rollout.jobs.base import Job, Running
from rollout.jobs.best_checkpoint import BEST_STEP, BestStep
from rollout.jobs.checkpointer import Checkpointer
from rollout.jobs.signals import Termination
from rollout.preflight.prepare import Prepared
from rollout.preflight.sft import PreparedSft, check_sft, prepare_sft
from rollout.reporting.metrics import Metrics
from rollout.reporting.progress import loss_line, progress_bar
from rollout.storage.run_folder import RunFolder
from train.samples import Group

log = logging.getLogger(__name__)

DATA, SKIPPED = "data.json", "skipped.txt"
HELD_OUT_LOSS = "eval/loss"
ONLY_FOR_RL = ("logprob/", "train/clip_fraction")


class FineTuning(Job):
    name = "sft"

    def __init__(self, config: Config, folder: RunFolder, prepared: Prepared) -> None:
        super().__init__(config, folder, prepared)
        assert isinstance(prepared, PreparedSft)
        self._data, self._steps = prepared.data, prepared.plan.train.steps
        if folder.checkpoint and (path := folder.path / DATA).exists():
            before = json.loads(path.read_bytes())
            if before["fingerprint"] != self._data.fingerprint:
                raise ConfigError(
                    f"the run in {folder.location} trained on other conversations "
                    f"({before['training']:,} then, {len(self._data.training):,} now), so it "
                    "cannot resume. Restore the data and its settings, or choose another run.dir"
                )

    @classmethod
    def check(cls, config: Config) -> None:
        check_sft(config)

    @classmethod
    async def prepare(
        cls, config: Config, folder: RunFolder, scratch: Path, checks_disk: bool = True
    ) -> Prepared:
        return prepare_sft(config, folder, scratch, checks_disk)

    def has_work(self) -> bool:
        return not self.folder.checkpoint or self.folder.progress()[0] < self._steps

    def batch(self, step: int) -> Sequence[Group]:
        return self._data.batch(step)

    async def work(self, running: Running) -> None:
        self._running, self._trainer = running, running.runtime.trainer
        self._checkpoints = Checkpointer(self.config, self.folder, self._trainer)
        self._best = BestStep(HELD_OUT_LOSS, self.folder.metrics(), lower_is_better=True)
        self._describe_data()
        termination = Termination()
        with termination.listening():
            async with self._checkpoints.writing():
                await self._train(termination)
                await self._checkpoint(is_needed=True)
                await self._checkpoints.wait()
        if self._trainer.version < self._steps:
            raise Terminated(f"stopped after step {self._trainer.version}")

    def conclude(self) -> str:
        lines = [metrics for metrics in self.folder.metrics() if HELD_OUT_LOSS in metrics]
        if not lines:
            return "There is no held-out loss to show. sft.eval_data or sft.eval_share gives one."
        # The run folder writes null for a value that is not finite.
        first, last = (math.nan if (v := lines[i][HELD_OUT_LOSS]) is None else v for i in (0, -1))
        summary = f"Held-out loss: {first:.3f} before, {last:.3f} after."
        if self.config.eval.keep_best and BEST_STEP in lines[-1]:
            summary += f" The best is checkpoints/step-{lines[-1][BEST_STEP]}."
        return summary

    def _describe_data(self) -> None:
        data = self._data
        counts = {"training": len(data.training), "held_out": len(data.held_out)}
        self.folder.write(DATA, json.dumps(counts | {"fingerprint": data.fingerprint}) + "\n")
        if data.skipped or (self.folder.path / SKIPPED).exists():
            self.folder.write(SKIPPED, "".join(f"{fault}\n" for fault in data.skipped))
        log.info(
            f"Training on {len(data.training):,} conversations, with {len(data.held_out):,} held "
            f"out. An epoch is {data.steps_per_epoch:,} steps, and the run takes {self._steps:,}."
        )

    async def _train(self, termination: Termination) -> None:
        config, done = self.config, self._trainer.version
        await self._trainer.publish_weights()  # With no engine, this only logs the ranks' notices.
        if self.folder.last_step() is None:
            await self._record({"step": 0} | await self._evaluate(0))
        if self._best.step == done or (config.model.warm_start and not self.folder.checkpoint):
            await self._checkpoint(is_needed=True)
        with progress_bar("Training", self._steps, done) as advance:
            for step in range(done + 1, self._steps + 1):
                if termination.is_asked:
                    return
                metrics = await self._step(step)
                if step % config.rollout.eval_every == 0 or step == self._steps:
                    metrics |= await self._evaluate(step)
                await self._record(metrics)
                is_needed = self._running.runtime.trainer_is_draining() or self._best.step == step
                is_due = step % config.train.checkpoint_every == 0 or self._checkpoints.is_overdue
                if is_needed or is_due:
                    await self._checkpoint(is_needed)
                advance()

    async def _step(self, step: int) -> Metrics:
        started = time.perf_counter()
        async with self._checkpoints.stepping():
            measured = await self._trainer.step(self.batch(step))
        return {
            "step": step,
            "data/epoch": step / self._data.steps_per_epoch,
            "time/step": time.perf_counter() - started,
            **{key: value for key, value in measured.items() if not key.startswith(ONLY_FOR_RL)},
            **self._checkpoints.take_metrics(),
        }

    async def _evaluate(self, step: int) -> Metrics:
        async def mean_loss(client: Client) -> float:
            assert hasattr(client, "summed_loss"), "the preflight refuses Tinker"
            sums = [await client.summed_loss(batch) for batch in self._data.held_out_batches()]
            return sum(loss for loss, _ in sums) / sum(tokens for _, tokens in sums)

        if not self._data.held_out:
            return {}
        started = time.perf_counter()
        metrics = {HELD_OUT_LOSS: await self._trainer.use("evaluation", mean_loss)}
        if self.config.eval.keep_best:
            metrics |= self._best.observe(step, metrics)
        return metrics | {"time/eval": time.perf_counter() - started}

    async def _checkpoint(self, is_needed: bool) -> None:
        await self._checkpoints.begin(0, self._best.step, is_needed)

    async def _record(self, metrics: Metrics) -> None:
        log.info(loss_line(await self._running.record(metrics), self._steps))
