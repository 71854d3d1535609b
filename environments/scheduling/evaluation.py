"""Runs a feed's evaluation tasks on the scheduler."""

import asyncio
from collections.abc import Callable
from dataclasses import replace

from environments.data.jsonl import ResultLog
from environments.evaluation import Sample, run_samples
from environments.outcome import Outcome
from environments.scheduling.scheduler import Scheduler
from environments.scheduling.tasks import TaskFeed
from environments.task import Task


def attempts(feed: TaskFeed) -> int:
    return max(getattr(source.env.config, "eval_attempts", 1) for source in feed.sources)


async def run_eval_tasks(
    scheduler: Scheduler,
    feed: TaskFeed,
    at_once: int,
    log: ResultLog | None = None,
    on_episode: Callable[[Task, Outcome], None] = lambda task, outcome: None,
) -> list[Sample]:
    slots = asyncio.Semaphore(at_once)

    async def run_episode(task: Task) -> Outcome:
        # Without a log an evaluation never resumes, and must not find another's snapshots.
        async with slots:
            outcome = await scheduler.run_once(task if log else replace(task, name=None))
        on_episode(task, outcome)
        return outcome

    tasks = feed.eval_tasks
    return await run_samples(tasks, attempts(feed), run_episode, log) if tasks else []
