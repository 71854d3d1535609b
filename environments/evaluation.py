"""Runs held-out tasks, records each episode as it ends, and summarises the results.

A lost episode is neither a pass nor a failure. It is counted separately, and rerun on resume.
"""

import asyncio
import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

from environments.data.jsonl import ResultLog
from environments.episode.env import Env
from environments.episode.reward_parts import mean_numbers
from environments.episode.user_code import cancel
from environments.outcome import Lost, Outcome
from environments.task import Task

Sample = dict[str, Any]
Z_95 = 1.959964


class OtherTasks(ValueError):
    """The samples in a log belong to other tasks than those being evaluated."""


async def run_samples(
    tasks: Sequence[Task],
    attempts: int,
    run_episode: Callable[[Task], Awaitable[Outcome]],
    log: ResultLog | None = None,
) -> list[Sample]:
    """Runs the attempts that `log` lacks. `run_episode` must limit its own concurrency."""
    samples = scored_samples(log, tasks) if log else []
    if log:
        log.replace(samples)
    done = {(sample["task"], sample["attempt"]) for sample in samples}

    async def run_attempt(index: int, attempt: int) -> None:
        task = replace(tasks[index], name=f"task-{index}-{attempt}")
        samples.append(_sample(task, index, attempt, await run_episode(task)))
        if log:
            log.append(samples[-1])

    wanted = [(index, attempt) for index in range(len(tasks)) for attempt in range(attempts)]
    running = [asyncio.create_task(run_attempt(*key)) for key in wanted if key not in done]
    try:
        await asyncio.gather(*running)
    finally:
        await cancel(running)
    return sorted(samples, key=lambda sample: (sample["task"], sample["attempt"]))


def scored_samples(log: ResultLog, tasks: Sequence[Task]) -> list[Sample]:
    samples = [sample for sample in log.read() if not sample["lost"]]
    former = [replace(task, messages=task.former_messages or task.messages) for task in tasks]
    known = {*enumerate(map(_fingerprint, tasks)), *enumerate(map(_fingerprint, former))}
    if any((sample["task"], sample["fingerprint"]) not in known for sample in samples):
        raise OtherTasks(f"{log.path} holds results for other tasks. Choose another folder")
    return samples


def summarise(samples: Sequence[Sample]) -> dict[str, float]:
    """Returns metrics for all samples, and for each named evaluation set under `eval/SET/`."""
    metrics = _summary(samples)
    for name in dict.fromkeys(filter(None, (sample.get("eval_set") for sample in samples))):
        own = _summary([sample for sample in samples if sample.get("eval_set") == name])
        metrics |= {key.replace("/", f"/{name}/", 1): value for key, value in own.items()}
    return metrics


def summarise_for(env: Env, samples: Sequence[Sample]) -> dict[str, float]:
    """Adds the environment's `eval_summary`, whose keys replace built-in ones of the same name."""
    scored = [sample for sample in samples if not sample["lost"]]
    # Through the class, since hermes-agent environments keep a list under that name.
    return summarise(samples) | (type(env).eval_summary(env, scored) if scored else {})


def _summary(samples: Sequence[Sample]) -> dict[str, float]:
    """Each task weighs the same, however many of its attempts were lost."""
    scored = [sample for sample in samples if not sample["lost"]]
    counts = {"eval/episodes": len(scored), "eval/lost": len(samples) - len(scored)}
    if not scored:
        return dict(counts)
    by_task = defaultdict(list)
    for sample in scored:
        by_task[sample["task"]].append(sample)
    passes = [[sample["passed"] for sample in task] for task in by_task.values()]
    success = fmean(map(fmean, passes))
    low, high = wilson_interval(success, len(passes))
    most = max(map(len, passes))
    return {
        "eval/success": success,
        "eval/success_low": low,
        "eval/success_high": high,
        **{
            f"eval/pass@{k}": fmean(pass_at(k, len(p), sum(p)) for p in passes if len(p) >= k)
            for k in sorted({most, *(2**power for power in range(most.bit_length()))})
        },
        "eval/reward_mean": fmean(fmean(s["reward"] for s in task) for task in by_task.values()),
        "eval/tasks": len(passes),
        "eval/failed": sum(not sample["passed"] for sample in scored),
        **counts,
        **mean_numbers("eval/reward/", (sample.get("reward_parts") for sample in scored)),
        **mean_numbers("eval/info/", (_mapping(sample.get("info")) for sample in scored)),
    }


def _mapping(value: Any) -> Mapping[str, Any] | None:
    return value if isinstance(value, Mapping) else None


def pass_at(k: int, attempts: int, passed: int) -> float:
    """Returns the chance that k of these attempts, drawn without replacement, include a pass."""
    return 1 - math.comb(attempts - passed, k) / math.comb(attempts, k)


def wilson_interval(rate: float, count: int) -> tuple[float, float]:
    """Returns the 95% interval. `count` counts tasks, since attempts at one are not independent."""
    weight = Z_95**2 / count
    centre = (rate + weight / 2) / (1 + weight)
    half = math.sqrt(weight * rate * (1 - rate) + weight**2 / 4) / (1 + weight)
    return max(0.0, centre - half), min(1.0, centre + half)


def _sample(task: Task, index: int, attempt: int, outcome: Outcome) -> Sample:
    fields: Mapping[str, Any]
    if isinstance(outcome, Lost):
        fields = {"lost": outcome.stage, "error": outcome.cause, "reward": None, "passed": None}
    else:
        fields = {
            "error": None,
            **outcome.info,
            "lost": None,
            "reward": outcome.reward,
            "passed": task.is_passed(outcome.reward, outcome.reward_parts),
            "turns_used": outcome.turns,
            "truncated": outcome.truncated,
            "messages": outcome.messages,
            **outcome.reward_marks(),
            **outcome.timing_marks(),
        }
    identity = {"task": index, "attempt": attempt, "fingerprint": _fingerprint(task)}
    return {**task.labels, **fields, **identity}


def _fingerprint(task: Task) -> str:
    text = json.dumps([task.messages, task.labels], default=str, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:12]
