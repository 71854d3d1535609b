"""The default `evaluate`, and the files that any evaluation leaves."""

import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from environments.atropos.script.groups import local_scheduler, numbered
from environments.data.jsonl import ResultLog
from environments.data.text_files import InputError
from environments.evaluation import OtherTasks, summarise_for
from environments.outcome import Lost, Outcome
from environments.scheduling.evaluation import run_eval_tasks
from environments.scheduling.tasks import Source, TaskFeed
from environments.task import Task

logger = logging.getLogger(__name__)

SAMPLES, METRICS, CONFIG = "samples.jsonl", "metrics.json", "evaluate_config.yaml"


def samples_path(config: Any) -> Path | None:
    folder = config.data_dir_to_save_evals
    return Path(folder, SAMPLES) if folder else None


def set_aside_results(folder: Path) -> None:
    """An earlier evaluation's files move to earlier/, earlier_1/ and so on."""
    if (folder / SAMPLES).exists() or (folder / METRICS).exists():
        earlier = numbered(folder / "earlier")
        earlier.mkdir()
        for path in (folder / name for name in (SAMPLES, METRICS, CONFIG)):
            if path.exists():
                path.rename(earlier / path.name)
        logger.info("The results that were in %s are now in %s", folder, earlier)


async def evaluate_items(env: Any, resume: bool) -> dict[str, float]:
    config, started = env.config, time.time()
    feed = TaskFeed([Source(env.name or "", env)])
    await feed.add_eval_tasks(0)
    if not feed.eval_tasks:
        return {}
    log = ResultLog(path) if (path := samples_path(config)) else None
    if log and not resume:
        log.replace([])
    try:
        at_once = config.max_eval_workers
        samples = await run_eval_tasks(local_scheduler(feed), feed, at_once, log, _log_reward)
    except OtherTasks as error:
        raise InputError(str(error)) from None
    metrics = summarise_for(env, samples)
    await env.evaluate_log(
        metrics,
        start_time=started,
        end_time=time.time(),
        generation_parameters={
            "temperature": config.agent_temperature,
            "max_agent_turns": config.max_agent_turns,
        },
        samples=samples,
    )
    return metrics


def _log_reward(task: Task, outcome: Outcome) -> None:
    if not isinstance(outcome, Lost):
        name = task.labels.get("task_name") or task.messages[-1]["content"][:60]
        logger.info("%r: reward %g in %d turns", name, outcome.reward, outcome.turns)


def metrics_table(metrics: Mapping[str, Any]) -> str:
    width = max(map(len, metrics), default=0)
    shown = {k: f"{v:.4f}" if isinstance(v, float) else v for k, v in metrics.items()}
    return "\n".join(f"{name:<{width}}  {value}" for name, value in shown.items())
