"""Evaluates one policy version while the trainer takes the steps that staleness allows.

The engines get no new weights until it ends, so every episode of it is of that version.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from environments.atropos.hosted import reports_metrics
from environments.episode.user_code import cancel
from environments.scheduling.tasks import TaskFeed
from rollout.config.schema import Config
from rollout.errors import Terminated
from rollout.jobs.base import Running
from rollout.jobs.signals import Termination
from rollout.reporting.metrics import Metrics
from rollout.reporting.progress import step_line

log = logging.getLogger(__name__)

POLICY_VERSION = "eval/policy_version"


def may_overlap(config: Config, feed: TaskFeed) -> bool:
    """The best step needs its checkpoint, and `wandb_log` cannot tell whose episodes it reports."""
    if not config.train.max_staleness or config.eval.keep_best or config.run_api.url:
        return False
    return bool(feed.eval_tasks) and not any(reports_metrics(s.env) for s in feed.sources)


class EvaluationBeside:
    def __init__(self, config: Config, running: Running, termination: Termination) -> None:
        self._config, self._running, self._termination = config, running, termination
        self._task: asyncio.Task[Metrics] | None = None
        self._version = 0

    def begin(self, version: int, evaluate: Callable[[], Coroutine[Any, Any, Metrics]]) -> None:
        self._version, self._task = version, asyncio.create_task(evaluate())

    def lag(self, version: int) -> int:
        """How far the engines are behind the trainer's `version`."""
        return version - self._version if self._task else 0

    def holds_back(self, step: int) -> bool:
        """Whether the run can go on to the next step without sending this one's weights."""
        config = self._config
        is_evaluated = step % config.rollout.eval_every == 0 or step == config.train.steps
        if self._task is None or self._task.done() or is_evaluated:
            return False
        return self.lag(step) <= config.train.max_staleness

    async def finish(self) -> Metrics:
        """Adds the result to its own step's line, and returns it. SIGTERM cancels it."""
        if not (task := self._task):
            return {}
        started, metrics = time.perf_counter(), {}
        with suppress(Terminated):
            if not task.done():
                await self._termination.interruptible(asyncio.wait([task]))
            metrics = task.result() | {"time/eval": time.perf_counter() - started}
        await self.aclose()
        if (served := self._running.runtime.trainer.served_version) > self._version:
            log.warning(
                f"The evaluation of step {self._version} is left out, since an engine joined with "
                f"the weights of step {served} while it ran."
            )
            self._running.folder.add_evaluation(self._version, [])
            return {}
        if metrics:
            self._running.folder.amend_metrics(self._version, metrics)
            log.info(step_line(metrics | {"step": self._version}, self._config.train.steps))
        return metrics

    async def aclose(self) -> None:
        task, self._task = self._task, None
        await cancel([task] if task else [])
