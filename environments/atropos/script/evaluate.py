"""The default `evaluate`, and the files that any evaluation leaves."""

import asyncio
import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from environments.atropos.script.groups import numbered
from environments.data.jsonl import ResultLog
from environments.data.text_files import InputError
from environments.evaluation import OtherTasks, run_samples, summarise
from environments.outcome import Lost, Outcome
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
    # Through the class, since hermes-agent environments keep lists under these two names.
    hooks, config, started = type(env), env.config, time.time()
    tasks = [env.make_task(item) for item in await hooks.eval_items(env)]
    if not tasks:
        return {}
    log = ResultLog(path) if (path := samples_path(config)) else None
    if log and not resume:
        log.replace([])
    slots = asyncio.Semaphore(config.max_eval_workers)

    async def run_episode(task: Task) -> Outcome:
        async with slots:
            outcome = await env.play_episode(task)
        if not isinstance(outcome, Lost):
            name = task.labels.get("task_name") or task.messages[-1]["content"][:60]
            logger.info("%r: reward %g in %d turns", name, outcome.reward, outcome.turns)
        return outcome

    try:
        samples = await run_samples(tasks, config.eval_attempts, run_episode, log)
    except OtherTasks as error:
        raise InputError(str(error)) from None
    scored = [sample for sample in samples if not sample["lost"]]
    metrics = summarise(samples) | (hooks.eval_summary(env, scored) if scored else {})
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


def metrics_table(metrics: Mapping[str, Any]) -> str:
    width = max(map(len, metrics), default=0)
    shown = {k: f"{v:.4f}" if isinstance(v, float) else v for k, v in metrics.items()}
    return "\n".join(f"{name:<{width}}  {value}" for name, value in shown.items())
