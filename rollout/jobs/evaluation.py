"""Evaluates a run's environments: on their `eval_items`, or by their own `evaluate`."""

import asyncio
from collections.abc import Callable
from dataclasses import replace

from environments.data.jsonl import ResultLog
from environments.evaluation import Sample, run_samples, summarise
from environments.outcome import Outcome
from environments.scheduling.tasks import TaskFeed
from environments.task import Task
from rollout.jobs.base import Running
from rollout.reporting.metrics import Metrics, named_for

ON_TRAINING_TASKS = "eval/on_training_tasks"


def attempts(feed: TaskFeed) -> int:
    return max(getattr(source.env.config, "eval_attempts", 1) for source in feed.sources)


async def run_evaluation(
    running: Running,
    feed: TaskFeed,
    at_once: int,
    log: ResultLog | None = None,
    on_episode: Callable[[], None] = lambda: None,
) -> Metrics:
    return sum_up(running, feed, await _run_samples(running, feed, at_once, log, on_episode))


async def _run_samples(
    running: Running,
    feed: TaskFeed,
    at_once: int,
    log: ResultLog | None = None,
    on_episode: Callable[[], None] = lambda: None,
) -> list[Sample]:
    if not feed.eval_tasks:
        return []
    slots = asyncio.Semaphore(at_once)

    async def run_episode(task: Task) -> Outcome:
        # Without a log an evaluation never resumes, and must not find another's snapshots.
        async with slots:
            outcome = await running.scheduler.run_once(task if log else replace(task, name=None))
        on_episode()
        return outcome

    samples = await run_samples(feed.eval_tasks, attempts(feed), run_episode, log)
    if all(sample["lost"] for sample in samples):
        raise running.scheduler.failures.stop("every episode of the evaluation was lost")
    return samples


def sum_up(running: Running, feed: TaskFeed, samples: list[Sample]) -> Metrics:
    if not samples:
        return {}
    metrics: Metrics = {}
    for index, source in enumerate(feed.sources):
        if own := [sample for sample in samples if feed.eval_tasks[sample["task"]].env == index]:
            scored = [sample for sample in own if not sample["lost"]]
            extra = source.env.eval_summary(scored) if scored else {}
            metrics |= named_for(index, running.env_names, extra | summarise(own))
    return metrics | summarise(samples)


async def run_own_evaluations(running: Running) -> tuple[Metrics, list[Sample]]:
    metrics: Metrics = {}
    samples = []
    for index, env in enumerate(running.runtime.plan.envs):
        if env.evaluates:
            own_metrics, own_samples = await running.runtime.dispatcher.own_evaluation(index)
            metrics |= named_for(index, running.env_names, own_metrics)
            samples += own_samples
    return metrics, samples


async def evaluate(
    running: Running, feed: TaskFeed, at_once: int, step: int | None = None
) -> Metrics:
    """Evaluates during training, and stores the episodes under `step`."""
    own_metrics, own_samples = await run_own_evaluations(running)
    samples = await _run_samples(running, feed, at_once)
    metrics = own_metrics | await running.env_metrics("eval/") | sum_up(running, feed, samples)
    if samples:
        metrics[ON_TRAINING_TASKS] = int(feed.evaluates_on_training_tasks)
    if len(feed.sources) > 1:
        names = (running.env_names[feed.eval_tasks[sample["task"]].env] for sample in samples)
        samples = [sample | {"env": name} for sample, name in zip(samples, names, strict=True)]
    if step is not None and (samples or own_samples):
        running.folder.add_evaluation(step, samples + own_samples)
    return metrics
