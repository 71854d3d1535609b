"""The `train` job: roll out a batch, take a step, publish the weights."""

import logging
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from functools import partial

from actors.roles import SavedReplicas
from environments.scheduling.ledger import Ledger
from environments.scheduling.scheduler import Batch, OutOfTasks
from rollout.config.schema import Config
from rollout.errors import ConfigError, RunError, Terminated
from rollout.jobs.algorithms import algorithm_of, judging_whole_groups
from rollout.jobs.base import Job, Running
from rollout.jobs.best_checkpoint import BEST_STEP, BestStep
from rollout.jobs.checkpointer import Checkpointer
from rollout.jobs.env_states import EnvStates
from rollout.jobs.evaluation import ON_TRAINING_TASKS, evaluate
from rollout.jobs.evaluation_beside import POLICY_VERSION, EvaluationBeside, may_overlap
from rollout.jobs.fresh_tokens import FreshTokenCheck
from rollout.jobs.run_api_source import RunApiSource, open_run_api
from rollout.jobs.signals import Termination
from rollout.preflight.group_plans import check_environments, check_settings
from rollout.preflight.prepare import Prepared
from rollout.reporting.learning_monitor import LearningMonitor
from rollout.reporting.metrics import (
    Metrics,
    batch_metrics,
    late_metrics,
    plan_metrics,
    staleness_metrics,
)
from rollout.reporting.progress import progress_bar, step_line, waiting_for
from rollout.storage.disk_forecast import DiskForecast
from rollout.storage.run_folder import RunFolder

log = logging.getLogger(__name__)


class Training(Job):
    name = "train"
    _run_api: RunApiSource | None = None

    def __init__(self, config: Config, folder: RunFolder, prepared: Prepared) -> None:
        super().__init__(config, folder, prepared)
        check_environments(config, prepared)
        self._states = EnvStates(self.feed)

    @classmethod
    def check(cls, config: Config) -> None:
        check_settings(config)
        if config.rollout.group_size < 2 and config.algorithm.uses_reward:
            raise ConfigError(
                f"rollout.group_size={config.rollout.group_size}: GRPO compares the episodes of a "
                "group, so it needs at least 2"
            )
        if not config.engine.kind.exact_tokens:
            raise ConfigError(
                "engine=openai gives text with placeholder tokens, which cannot be trained on. "
                "Use it with `rollout process` or `rollout evaluate`, or train with engine=vllm"
            )
        if config.engine.kind.is_external:
            raise ConfigError(
                "the trainer cannot send its weights to an external server. Train with "
                "engine=vllm, or feed that server's own trainer with `rollout serve engine=remote`"
            )

    def has_work(self) -> bool:
        return not self.folder.checkpoint or self.folder.progress()[0] < self.config.train.steps

    async def restore(self) -> SavedReplicas:
        last = self.folder.last_step() or {}
        step, position = self.folder.progress()
        step, self._position = last.get("step", step), last.get("data/position", position)
        saved = self.folder.env_state(step)
        await self._states.restore(step, self._position, saved)
        return saved["replicas"] if saved else {}

    async def work(self, running: Running) -> None:
        self._running, self._trainer = running, running.runtime.trainer
        self._termination = Termination()
        self._checkpoints = Checkpointer(self.config, self.folder, self._trainer)
        self._disk = DiskForecast(self.folder.path, self.config)
        self._fresh_tokens = FreshTokenCheck(running.runtime.plan)
        self._best = BestStep(self.config.eval.best_metric, self.folder.metrics())
        self._learning = LearningMonitor(
            getattr(self.feed.sources[0].env.config, "success_reward", 1), self.config.algorithm
        )
        running.scheduler.algorithm = algorithm_of(running.runtime)
        running.scheduler.ledger = Ledger.after(self.folder.last_step() or {})
        running.scheduler.position = self._position
        if self.config.rollout.stragglers == "carry":
            running.scheduler.stragglers.kept_whole = judging_whole_groups(self.feed)
        self._states.resume(running.scheduler, self.config.rollout.curriculum)
        async with AsyncExitStack() as stack:
            stack.enter_context(self._termination.listening())
            await stack.enter_async_context(self._checkpoints.writing())
            self._beside = EvaluationBeside(self.config, running, self._termination)
            stack.push_async_callback(self._beside.aclose)
            if self.config.run_api.url:
                source = open_run_api(self.config, running.runtime, self.folder)
                self._run_api = await stack.enter_async_context(source)
            try:
                await self._train()
            except Terminated:
                await self._last_checkpoint()
                raise Terminated(f"stopped after step {self._trainer.version}") from None
            except OutOfTasks:
                await self._last_checkpoint()
                step = self._trainer.version + 1
                raise RunError(f"the environment ran out of items in step {step}") from None

    def conclude(self) -> str:
        evaluations = [metrics for metrics in self.folder.metrics() if "eval/success" in metrics]
        if not evaluations:
            return "There is no held-out success to show: the environment has no `eval_items`."
        first, last = evaluations[0], evaluations[-1]
        is_trained_on = last.get(ON_TRAINING_TASKS) or self.feed.evaluates_on_training_tasks
        title = "Success on training tasks" if is_trained_on else "Held-out success"
        summary = f"{title}: {first['eval/success']:.3f} before, {last['eval/success']:.3f} after."
        if self.config.eval.keep_best and BEST_STEP in last:
            summary += f" The best is checkpoints/step-{last[BEST_STEP]}."
        return summary

    async def _train(self) -> None:
        config, steps, done = self.config, self.config.train.steps, self._trainer.version
        if self.folder.last_step() is None:
            with waiting_for(lambda: "the evaluation before the first step"):
                await self._record({"step": 0} | await self._evaluate(0))
        if self._best.step == done or (config.model.warm_start and not self.folder.checkpoint):
            await self._checkpoint(is_needed=True)
        with progress_bar("Training", steps, done) as advance:
            for step in range(done + 1, steps + 1):
                batch, metrics, evaluated = await self._step(step)
                if step % config.rollout.eval_every == 0 or step == steps:
                    if step < steps and may_overlap(config, self.feed):
                        self._beside.begin(step, partial(self._evaluation, step))
                    else:
                        metrics = await self._evaluate(step) | metrics
                await self._record(metrics, batch, evaluated)
                self._learning.observe(metrics, len(batch.groups))
                is_needed = self._running.runtime.trainer_is_draining() or self._best.step == step
                is_due = step % config.train.checkpoint_every == 0 or self._checkpoints.is_overdue
                if is_needed or is_due:
                    await self._checkpoint(is_needed)
                advance()
        await self._last_checkpoint()

    async def _step(self, step: int) -> tuple[Batch, Metrics, Metrics]:
        """Also returns the result of an earlier step's evaluation, if that has now ended."""
        evaluated: Metrics = {}
        metrics: Metrics = {"step": step, "time/started": time.time(), "time/weights": 0.0}
        with _timed(metrics, "time/step"):
            with _timed(metrics, "time/rollout"):
                batch = await self._termination.interruptible(self._next_batch(step))
            async with self._checkpoints.stepping():
                with _timed(metrics, "time/train"):
                    async with self.folder.storing_groups(step, batch.data) as storing:
                        metrics |= await self._trainer.step(batch.data, storing)
                self._disk.observe(step)
                metrics |= batch_metrics(batch, self._running.env_names)
                metrics |= plan_metrics(batch, self.config.rollout)
                metrics |= staleness_metrics(batch, step - 1)
                if self.config.rollout.stragglers == "carry":
                    metrics |= late_metrics(batch)
                self._fresh_tokens.observe(metrics)
                if not self._beside.holds_back(step):
                    evaluated = await self._beside.finish()
                    with _timed(metrics, "time/weights"):
                        metrics |= await self._trainer.publish_weights()
            reported = await self._running.env_metrics()
        return batch, reported | metrics | self._checkpoints.take_metrics(), evaluated

    async def _next_batch(self, step: int) -> Batch:
        if self._run_api:
            return await self._running.scheduler.adopt(partial(self._run_api.next_batch, step - 1))
        unused = self.config.train.max_staleness - self._beside.lag(step - 1)
        steps_ahead = min(unused, self.config.train.steps - step)
        algorithm = self.config.algorithm
        resamples = algorithm.max_resamples if algorithm.dynamic_sampling else 0
        if curriculum := self._running.scheduler.curriculum:
            curriculum.step = step
        is_last = step == self.config.train.steps
        batch = await self._running.scheduler.next_batch(steps_ahead, resamples, is_last)
        batch.bound_staleness(step - 1 - self.config.train.max_staleness)
        return batch

    async def _evaluation(self, step: int) -> Metrics:
        metrics = await evaluate(self._running, self.feed, self.config.rollout.max_episodes, step)
        return metrics and metrics | {POLICY_VERSION: step}

    async def _evaluate(self, step: int) -> Metrics:
        """Runs an evaluation. SIGTERM cancels it, unless it is the run's first or last."""
        timing: Metrics = {}
        metrics: Metrics = {}
        work = self._evaluation(step)
        needed = step in (0, self.config.train.steps)
        with _timed(timing, "time/eval"), suppress(Terminated):
            metrics = await (work if needed else self._termination.interruptible(work))
            if self.config.eval.keep_best:
                metrics |= self._best.observe(step, metrics)
        return metrics and metrics | timing

    async def _checkpoint(self, is_needed: bool) -> None:
        await self._checkpoints.begin(self._running.scheduler.position, self._best.step, is_needed)

    async def _last_checkpoint(self) -> None:
        await self._checkpoint(is_needed=True)
        await self._checkpoints.wait()

    async def _record(
        self, metrics: Metrics, batch: Batch | None = None, earlier: Metrics | None = None
    ) -> None:
        """Writes the step's metrics, which commits the step."""
        batch, running = batch or Batch(), self._running
        step = int(metrics["step"])
        if state := await self._states.save(step, running.scheduler, running.runtime):
            self.folder.add_env_state(step, state)
        if running.scheduler.curriculum:
            metrics = metrics | running.scheduler.curriculum.take_metrics()
        metrics = await running.record(metrics | running.scheduler.ledger_metrics(), batch, earlier)
        carried = {flight.drawn.id for flight in running.scheduler.carried}
        running.runtime.dispatcher.forget({group.id for group in batch.all_groups} - carried)
        log.info(step_line(metrics, self.config.train.steps))


@contextmanager
def _timed(metrics: Metrics, key: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    metrics[key] = time.perf_counter() - started
