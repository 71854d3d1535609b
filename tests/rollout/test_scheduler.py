import asyncio
import itertools
import math
import random
import re
from contextlib import asynccontextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest

from environments.outcome import Lost, Scored, TokenSequence
from environments.scheduling.config import RolloutConfig
from environments.scheduling.ledger import Ledger
from environments.scheduling.scheduler import OutOfTasks, Scheduler
from environments.scheduling.tasks import Source, TaskFeed
from environments.task import Task
from rollout.errors import RunError
from rollout.reporting.metrics import batch_metrics, merge_reports, staleness_metrics
from train.config import AlgorithmConfig
from train.samples import read_samples


def scored(reward=1.0, version=0):
    sequence = TokenSequence([1, 2], [-100, 2], [1.0, -0.5], [], 1.0, [[1, version]])
    return Scored(reward, [sequence], 1, False, 0, 0)


def source_of(items, weight=1):
    items = iter(items)

    async def get_next_item():
        return next(items, None)

    async def postprocess_histories(group):
        return group

    env = SimpleNamespace(
        get_next_item=get_next_item, make_task=Task, postprocess_histories=postprocess_histories
    )
    return Source("toy", env, weight)


def scheduler_of(run_episode, items=None, **settings):
    """`run_episode` takes an item."""

    @asynccontextmanager
    async def group(task, group_id):
        yield lambda episode: run_episode(task.item)

    feed = TaskFeed([source_of(itertools.count() if items is None else items)])
    config = RolloutConfig(**{"group_size": 2, "groups_per_step": 2} | settings)
    return Scheduler(SimpleNamespace(group=group), feed, config)


def in_turn(*outcomes):
    remaining = iter(outcomes)

    async def run_episode(_):
        return next(remaining)

    return run_episode


async def test_a_lost_episode_is_counted_and_left_out_of_the_baseline():
    outcomes = [scored(1), Lost("reward", "boom"), scored(0), scored(0), scored(0)]
    scheduler = scheduler_of(in_turn(*outcomes), group_size=5, groups_per_step=1)
    batch = await scheduler.next_batch(0)
    (group,) = batch.groups[0].data
    advantages = [sample.advantages[0] for sample in read_samples(group, AlgorithmConfig())]
    assert advantages == pytest.approx([1.5, -0.5, -0.5, -0.5], abs=1e-5)
    metrics = batch_metrics(batch)
    assert (metrics["reward/mean"], metrics["episodes/lost"]) == (0.25, 1)
    assert (metrics["episodes/lost_reward"], metrics["episodes/retried"]) == (1, 0)


async def test_a_failed_reward_is_not_retried_and_is_stored_with_its_group():
    outcomes = [scored(1), Lost("reward", "boom"), scored(0)]
    batch = await scheduler_of(in_turn(*outcomes), group_size=3, groups_per_step=1).next_batch(0)
    (group,) = batch.data
    assert group["group_overrides"]["lost"] == [{"stage": "reward", "cause": "boom", "item": "0"}]


@pytest.mark.parametrize("stage", ["engine", "sandbox", "parser", "worker"])
async def test_the_infrastructure_gets_another_try(stage):
    outcomes = [Lost(stage, "died"), scored(1), scored(0)]
    batch = await scheduler_of(in_turn(*outcomes), groups_per_step=1).next_batch(0)
    metrics = batch_metrics(batch)
    assert [metrics[f"episodes/{key}"] for key in ("scored", "lost", "retried")] == [2, 0, 1]


async def test_deaths_do_not_use_up_an_episodes_retries():
    death, failure = Lost("worker", "died", by_death=True), Lost("sandbox", "no room")
    outcomes = [death, death, failure, death, scored(1), *[death] * 4, scored(0)]
    settings = {"groups_per_step": 1, "group_size": 3, "retries_after_death": 3}
    metrics = batch_metrics(await scheduler_of(in_turn(*outcomes), **settings).next_batch(0))
    assert [metrics[f"episodes/{key}"] for key in ("scored", "lost", "retried")] == [2, 1, 7]


async def test_the_ledger_accounts_for_every_episode_across_a_resume():
    async def run_episode(item):
        return Lost("reward", "boom") if item == 1 else scored(1 if item == 2 else random.random())

    scheduler = scheduler_of(run_episode)
    await scheduler.next_batch(steps_ahead=1, resamples=1)
    accounts = scheduler.ledger_metrics()
    counts = {"admitted": 12, "trained": 4, "filtered": 2, "lost": 2, "pending": 4}
    assert accounts == {f"ledger/{key}": n for key, n in counts.items()} | {"data/position": 4}
    assert Ledger.after(accounts) == Ledger(admitted=8, trained=4, filtered=2, lost=2)


async def test_items_drawn_at_random_are_the_same_whatever_ran_in_between():
    async def draws(numbers_between):
        feed, items = TaskFeed([source_of(iter(random.random, None))], seed=3), []
        for _ in range(5):
            items.append((await feed.next()).task.item)
            random.getrandbits(64 * numbers_between)
        return items

    assert await draws(0) == await draws(7)
    assert len(set(await draws(0))) == 5


async def test_a_group_without_a_baseline_is_replaced():
    outcomes = [scored(), Lost("reward", "boom"), *[scored()] * 4]
    scheduler = scheduler_of(in_turn(*outcomes))
    batch = await scheduler.next_batch(0)
    assert [group.task.item for group in batch.groups] == [1, 2]
    assert [group.task.item for group in batch.dropped] == [0]
    assert scheduler.position == 3


async def test_too_many_lost_episodes_stop_the_run_with_the_commonest_cause():
    losses = [Lost("reward", "KeyError: 'x'", "the traceback")] * 3 + [Lost("agent", "rare")]
    remaining = itertools.cycle(losses)

    async def run_episode(_):
        return next(remaining)

    with pytest.raises(RunError, match=r"reward stage: KeyError: 'x' \(task 0\)\nthe traceback"):
        await scheduler_of(run_episode).next_batch(0)


async def test_groups_that_never_have_a_baseline_stop_the_run():
    remaining = itertools.cycle([scored(), Lost("reward", "boom")])

    async def run_episode(_):
        return next(remaining)

    with pytest.raises(RunError, match="in a row"):
        await scheduler_of(run_episode).next_batch(0)


@pytest.mark.parametrize("staleness", [0, 1, 3])
async def test_staleness_reaches_its_bound_and_no_task_is_skipped_or_wasted(staleness):
    rng, steps = random.Random(staleness), 12
    version, in_flight, most_in_flight, seen = 0, 0, 0, set()

    async def run_episode(item):
        nonlocal in_flight, most_in_flight
        started, in_flight = version, in_flight + 1
        most_in_flight = max(most_in_flight, in_flight)
        seen.add(item)
        for _ in range(rng.choice([0, 1, 5, 40])):
            await asyncio.sleep(0)
        in_flight -= 1
        return scored(version=started)

    scheduler = scheduler_of(run_episode, max_episodes=3)
    trained, stalest = [], []
    for version in range(steps):
        batch = await scheduler.next_batch(min(staleness, steps - version - 1))
        trained += [group.task.item for group in batch.groups]
        stalest.append(staleness_metrics(batch, version)["staleness/max"])
        for _ in range(100):  # The optimiser step, during which rollouts go on.
            await asyncio.sleep(0)
    assert max(stalest) == staleness
    assert trained == sorted(seen) == list(range(2 * steps))
    assert most_in_flight == 3


async def test_running_out_of_items_leaves_the_position_at_the_last_whole_batch():
    scheduler = scheduler_of(in_turn(*[scored()] * 6), items=range(3))
    await scheduler.next_batch(0)
    with pytest.raises(OutOfTasks):
        await scheduler.next_batch(0)
    assert scheduler.position == 2


async def test_groups_without_spread_are_replaced_up_to_a_cap():
    turns = itertools.count()

    async def run_episode(item):
        return scored(next(turns) % 2 if item == 1 else 1)

    batch = await scheduler_of(run_episode).next_batch(0, resamples=2)
    assert [group.task.item for group in batch.resampled] == [0, 2, 3, 4]
    assert [group.task.item for group in batch.groups] == [1, 5]
    assert batch_metrics(batch)["reward/mean"] == 11 / 12


async def test_groups_can_be_taken_as_they_end_without_those_done_before():
    slow = asyncio.Event()

    async def run_episode(item):
        if item == 0:
            await slow.wait()
        return scored()

    scheduler = scheduler_of(run_episode)
    assert (await scheduler.next_finished(2, skip={"group-1"})).id == "group-2"
    slow.set()
    assert (await scheduler.next_finished(1)).id == "group-0"


async def test_a_mix_keeps_its_weights_in_every_batch_and_outlasts_an_empty_member():
    feed = TaskFeed([source_of(range(6), weight=0.75), source_of(range(4), weight=0.25)])
    drawn = [(await feed.next()).task.env for _ in range(10)]
    assert (sum(drawn[:4]), sum(drawn[4:8]), drawn[8:]) == (1, 1, [1, 1])
    assert await feed.next() is None


def test_replicas_reports_are_averaged_by_their_work():
    reports = [(0, 3, {"accuracy": 1.0}), (0, 1, {"accuracy": 0.0, "rare": 2.0})]
    assert merge_reports(reports, ["a"]) == {"accuracy": 0.75, "rare": 2.0}
    assert merge_reports(reports, ["a", "b"])["a/accuracy"] == 0.75


async def test_the_mean_reward_is_of_the_scores_that_are_trained_on():
    async def run_episode(item):
        return replace(scored(1), reward_parts={"exact": item}, info={"seen": True, "why": "So."})

    async def halve(group):
        return group | {"scores": [score / 2 for score in group["scores"]]}

    scheduler = scheduler_of(run_episode)
    scheduler._feed.sources[0].env.postprocess_histories = halve
    batch = await scheduler.next_batch(0)
    metrics = batch_metrics(batch)
    assert [metrics[key] for key in ("reward/mean", "reward/exact", "info/seen")] == [0.5, 0.5, 1]
    assert batch.data[1]["overrides"][0]["reward_parts"] == {"exact": 1}
    assert batch.data[1]["overrides"][0]["info"] == {"seen": True, "why": "So."}


@pytest.mark.parametrize(
    ("scores", "said"), [(None, "TypeError"), ([1], "one finite score"), ([1, math.nan], "nan")]
)
async def test_a_failed_postprocess_loses_its_group_alone_and_names_the_item(scores, said, caplog):
    async def run_episode(item):
        return scored(item)

    async def postprocess(group):
        return group | {"scores": scores} if group["scores"][0] == 1 else group

    scheduler = scheduler_of(run_episode)
    scheduler._feed.sources[0].env.postprocess_histories = postprocess
    batch = await scheduler.next_batch(0)
    assert [group.task.item for group in batch.groups] == [0, 2]
    assert batch_metrics(batch)["episodes/lost_reward"] == 2
    assert re.search(rf"postprocess_histories: .*{said}.* \(task 1\)", caplog.text)


async def test_an_environment_without_weight_is_never_drawn_from():
    feed = TaskFeed([source_of("ab"), source_of("xy", weight=0)])
    assert [(await feed.next()).task.item, (await feed.next()).task.item] == ["a", "b"]
    assert await feed.next() is None


async def test_drawing_an_evaluated_item_ends_the_claim_that_it_is_held_out(caplog):
    class Env:
        items = iter([{"n": 1}, {"n": 2}])
        make_task = staticmethod(lambda item, tools=None: Task(item))

        def _resolve_tools_for_group(self):
            return [], set()

        async def eval_items(self):
            return [{"n": 2}]

        async def get_next_item(self):
            return next(self.items)

    feed = TaskFeed([Source("toy", Env())])
    await feed.add_eval_tasks(0)
    await feed.next()
    assert not feed.evaluates_on_training_tasks
    await feed.next()
    assert feed.evaluates_on_training_tasks
    assert "is both trained and evaluated on" in caplog.text


def test_what_an_environment_reports_of_an_evaluation_is_named_apart():
    report = [(0, 1, {"accuracy": 1.0, "eval/own": 2.0})]
    assert merge_reports(report, ["a"], "eval/") == {"eval/accuracy": 1, "eval/own": 2}
