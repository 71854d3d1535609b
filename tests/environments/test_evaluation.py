import asyncio

import pytest

from environments.data.jsonl import ResultLog
from environments.evaluation import OtherTasks, pass_at, run_samples, summarise, wilson_interval
from environments.outcome import Lost, Scored
from environments.task import Task


def tasks(*prompts):
    return [Task(prompt, [{"role": "user", "content": prompt}]) for prompt in prompts]


def scored(reward):
    return Scored(reward, [], 1, False, 0, 0)


def test_estimates_match_cases_worked_by_hand():
    assert pass_at(2, attempts=4, passed=1) == pytest.approx(1 - (3 / 4) * (2 / 3))
    assert (pass_at(3, attempts=4, passed=2), pass_at(4, attempts=4, passed=0)) == (1, 0)
    assert wilson_interval(0.8, 10) == pytest.approx((0.4902, 0.9433), abs=1e-4)
    assert wilson_interval(0, 10) == pytest.approx((0, 0.2775), abs=1e-4)


async def test_a_loss_is_no_failure_and_every_task_weighs_the_same():
    lost = Lost("sandbox", "gone")
    outcomes = {"a": [scored(1), lost], "b": [scored(0), scored(0.5)], "c": [lost, lost]}

    async def run_episode(task):
        return outcomes[task.item].pop()

    metrics = summarise(await run_samples(tasks(*"abc"), 2, run_episode))
    assert (metrics["eval/success"], metrics["eval/reward_mean"]) == (0.5, 0.625)
    assert [metrics[f"eval/{key}"] for key in ("tasks", "failed", "lost")] == [2, 2, 3]


async def test_an_interrupted_evaluation_continues_without_repeating_a_result(tmp_path):
    log, seen = ResultLog(tmp_path / "samples.jsonl"), []

    async def stalling(task):
        await asyncio.sleep(1000 if task.item == "b" else 0)
        return scored(1)

    async def run_episode(task):
        seen.append(task.item)
        return scored(0)

    first = asyncio.create_task(run_samples(tasks(*"abc"), 1, stalling, log))
    while len(log.read()) < 2:
        await asyncio.sleep(0)
    first.cancel()
    with log.path.open("a") as file:
        file.write('{"task": 1, "rew')

    samples = await run_samples(tasks(*"abc"), 1, run_episode, log)
    assert (seen, [sample["reward"] for sample in samples]) == (["b"], [1, 0, 1])
    assert len(log.read()) == 3
    with pytest.raises(OtherTasks):
        await run_samples(tasks(*"bc"), 1, run_episode, log)
    assert len(log.read()) == 3
