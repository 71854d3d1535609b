"""Evaluates a run's environments: on their `eval_items`, or by their own `evaluate`."""

from collections.abc import Callable

from environments.data.jsonl import ResultLog
from environments.evaluation import Sample, summarise, summarise_for
from environments.scheduling.evaluation import run_eval_tasks
from environments.scheduling.tasks import TaskFeed
from rollout.jobs.base import Running
from rollout.reporting.metrics import Metrics, named_for

ON_TRAINING_TASKS = "eval/on_training_tasks"


async def run_evaluation(
    running: Running,
    feed: TaskFeed,
    at_once: int,
    log: ResultLog | None = None,
    on_episode: Callable[[], None] = lambda: None,
) -> Metrics:
    samples = await run_eval_tasks(running.scheduler, feed, at_once, log, lambda *_: on_episode())
    return _sum_up(running, feed, samples)


def _sum_up(running: Running, feed: TaskFeed, samples: list[Sample]) -> Metrics:
    if not samples:
        return {}
    if all(sample["lost"] for sample in samples):
        raise running.scheduler.failures.stop("every episode of the evaluation was lost")
    metrics: Metrics = summarise(samples)
    for index, source in enumerate(feed.sources):
        if own := [sample for sample in samples if feed.eval_tasks[sample["task"]].env == index]:
            metrics |= named_for(index, running.env_names, summarise_for(source.env, own))
    return metrics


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
    samples = await run_eval_tasks(running.scheduler, feed, at_once)
    metrics = own_metrics | await running.env_metrics("eval/") | _sum_up(running, feed, samples)
    if samples:
        metrics[ON_TRAINING_TASKS] = int(feed.evaluates_on_training_tasks)
    if len(feed.sources) > 1:
        names = (running.env_names[feed.eval_tasks[sample["task"]].env] for sample in samples)
        samples = [sample | {"env": name} for sample, name in zip(samples, names, strict=True)]
    if step is not None and (samples or own_samples):
        running.folder.add_evaluation(step, samples + own_samples)
    return metrics
