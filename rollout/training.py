"""The `train` job: roll out a batch, take a step, publish the weights."""

import logging
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager

from rollout.config import Config
from rollout.errors import ConfigError, RunError
from rollout.held_out import evaluate
from rollout.job import Job, Running
from rollout.metrics import Metrics, batch_metrics, staleness_metrics
from rollout.progress import progress_bar, step_line
from rollout.run_api_source import RunApiSource, open_run_api
from rollout.scheduler import Batch, OutOfTasks

log = logging.getLogger(__name__)


class Training(Job):
    name = "train"
    _run_api: RunApiSource | None = None

    @classmethod
    def check(cls, config: Config) -> None:
        if config.rollout.group_size < 2:
            raise ConfigError(
                f"rollout.group_size={config.rollout.group_size}: GRPO compares the episodes of a "
                "group, so it needs at least 2"
            )
        if config.engine.backend == "openai":
            raise ConfigError(
                "engine=openai gives text with placeholder tokens, which cannot be trained on. "
                "Use it with `rollout process` or `rollout evaluate`, or train with engine=vllm"
            )
        if config.engine.backend == "remote":
            raise ConfigError(
                "the trainer cannot send its weights to a server outside the cluster. Train with "
                "engine=vllm, or feed that server's own trainer with `rollout serve engine=remote`"
            )

    def has_work(self) -> bool:
        return not self.folder.checkpoint or self.folder.progress()[0] < self.config.train.steps

    async def work(self, running: Running) -> None:
        self._running, self._trainer = running, running.fleet.trainer
        config, steps, done = self.config, self.config.train.steps, self.folder.progress()[0]
        async with AsyncExitStack() as stack:
            if config.run_api.url:
                source = open_run_api(config, running.fleet, self.folder)
                self._run_api = await stack.enter_async_context(source)
            advance = stack.enter_context(progress_bar("Training", steps, done))
            if self.folder.checkpoint is None:
                self._record({"step": 0} | await self._evaluate())
                if config.model.warm_start or steps == 0:
                    await self._checkpoint(0)
            for step in range(done + 1, steps + 1):
                metrics = await self._step(step)
                if step % config.rollout.eval_every == 0 or step == steps:
                    metrics = await self._evaluate() | metrics
                self._record(metrics)
                if step % config.train.checkpoint_every == 0 or step == steps:
                    await self._checkpoint(step)
                advance()

    def conclude(self) -> str:
        scores = [m["eval/success"] for m in self.folder.metrics() if "eval/success" in m]
        if not scores:
            return "There is no held-out success to show: the environment has no `eval_items`."
        return f"Held-out success: {scores[0]:.3f} before, {scores[-1]:.3f} after."

    async def _step(self, step: int) -> Metrics:
        metrics: Metrics = {"step": step}
        with _timed(metrics, "time/step"):
            with _timed(metrics, "time/rollout"):
                batch = await self._next_batch(step)
            groups = [group for played in batch.groups for group in played.data]
            with _timed(metrics, "time/train"):
                metrics |= await self._trainer.step(groups)
            metrics |= batch_metrics(batch, self._running.env_names)
            metrics |= staleness_metrics(batch, step - 1)
            _check_logprob_gap(metrics, self.config.train.max_logprob_gap)
            with _timed(metrics, "time/weights"):
                await self._trainer.publish_weights()
            self.folder.add_groups(step, groups[: self.config.rollout.keep_groups])
            reported = await self._running.env_metrics()
        return reported | metrics

    async def _next_batch(self, step: int) -> Batch:
        if self._run_api:
            return await self._run_api.next_batch(version=step - 1)
        steps_ahead = min(self.config.train.max_staleness, self.config.train.steps - step)
        algorithm = self.config.algorithm
        resamples = algorithm.max_resamples if algorithm.dynamic_sampling else 0
        try:
            return await self._running.scheduler.next_batch(steps_ahead, resamples)
        except OutOfTasks:
            await self._checkpoint(step - 1)
            raise RunError(f"the environment ran out of items in step {step}") from None

    async def _evaluate(self) -> Metrics:
        timing: Metrics = {}
        with _timed(timing, "time/eval"):
            metrics = await evaluate(self._running, self.feed, self.config.rollout.max_episodes)
        return metrics and metrics | timing

    async def _checkpoint(self, step: int) -> None:
        if self.folder.checkpoint and self.folder.progress()[0] == step:
            return
        position, keep = self._running.scheduler.position, self.config.train.keep_checkpoints
        async with self.folder.new_checkpoint(step, position, keep) as path:
            await self._trainer.save_checkpoint(path)

    def _record(self, metrics: Metrics) -> None:
        self.folder.add_metrics(metrics)
        self._running.track(metrics)
        log.info(step_line(metrics, self.config.train.steps))


def _check_logprob_gap(metrics: Metrics, limit: float) -> None:
    """Only fresh samples are judged, since stale ones are meant to differ."""
    gap = metrics["logprob/mismatch_mean"]
    if metrics.get("staleness/max") == 0 and not gap <= limit:
        raise RunError(
            f"the engines and the trainer disagree: their logprobs for the same tokens and weights "
            f"differ by {gap:.3g} on average (train.max_logprob_gap={limit}). The engines probably "
            "did not load every weight of this architecture. Try engine=transformers to confirm it"
        )


@contextmanager
def _timed(metrics: Metrics, key: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    metrics[key] = time.perf_counter() - started
