import asyncio
import itertools
import random
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest

from environments.outcome import Lost, Scored, TokenSequence, scored_data_group
from rollout.config import RolloutConfig
from rollout.errors import RunError
from rollout.metrics import batch_metrics, eval_metrics
from rollout.scheduler import OutOfTasks, Scheduler
from rollout.tasks import TaskFeed
from train.config import AlgorithmConfig
from train.samples import read_samples


def scored(reward=1.0, version=0):
    sequence = TokenSequence([1, 2], [-100, 2], [1.0, -0.5], [], 1.0, [[1, version]])
    return Scored(reward, [sequence], 1, False, 0, 0)


def scheduler_of(play, items=None, staleness=0, eval_items=(), **settings):
    """`play` takes an item, which also serves as its task."""
    items = itertools.count() if items is None else iter(items)

    async def get_next_item():
        return next(items, None)

    @asynccontextmanager
    async def group(task, group_id):
        yield lambda: play(task)

    feed = TaskFeed(SimpleNamespace(get_next_item=get_next_item, make_task=lambda item: item))
    feed.eval_tasks = list(eval_items)
    config = RolloutConfig(**{"group_size": 2, "groups_per_step": 2} | settings)
    return Scheduler(SimpleNamespace(group=group), feed, config, staleness)


def in_turn(*outcomes):
    remaining = iter(outcomes)

    async def play(_):
        return next(remaining)

    return play


async def test_a_lost_episode_is_counted_and_left_out_of_the_baseline():
    outcomes = [scored(1), Lost("reward", "boom"), scored(0), scored(0), scored(0)]
    scheduler = scheduler_of(in_turn(*outcomes), group_size=5, groups_per_step=1)
    batch = await scheduler.next_batch(1)
    group = scored_data_group(batch.groups[0].scored, "group-0", 1.0)
    advantages = [sample.advantage for sample in read_samples(group, AlgorithmConfig())]
    assert advantages == pytest.approx([1.5, -0.5, -0.5, -0.5], abs=1e-5)
    metrics = batch_metrics(batch, 0)
    assert (metrics["reward/mean"], metrics["episodes/lost"]) == (0.25, 1)
    assert (metrics["episodes/lost_reward"], metrics["episodes/retried"]) == (1, 0)


async def test_the_infrastructure_gets_another_try():
    outcomes = [Lost("engine", "died"), scored(1), scored(0)]
    batch = await scheduler_of(in_turn(*outcomes), groups_per_step=1).next_batch(1)
    metrics = batch_metrics(batch, 0)
    assert [metrics[f"episodes/{key}"] for key in ("scored", "lost", "retried")] == [2, 0, 1]


async def test_a_group_without_a_baseline_is_replaced():
    outcomes = [scored(), Lost("reward", "boom"), *[scored()] * 4]
    scheduler = scheduler_of(in_turn(*outcomes))
    batch = await scheduler.next_batch(1)
    assert [group.task for group in batch.groups] == [1, 2]
    assert [group.task for group in batch.dropped] == [0]
    assert scheduler.position == 3


async def test_too_many_losses_stop_the_run_with_the_commonest_cause():
    losses = [Lost("reward", "KeyError: 'x'", "the traceback")] * 3 + [Lost("agent", "rare")]
    remaining = itertools.cycle(losses)

    async def play(_):
        return next(remaining)

    with pytest.raises(RunError, match="reward stage: KeyError: 'x'\nthe traceback"):
        await scheduler_of(play).next_batch(1)
    with pytest.raises(RunError, match="4 of the latest 4"):
        await scheduler_of(play, eval_items=range(4)).evaluate()


async def test_groups_that_never_have_a_baseline_stop_the_run():
    remaining = itertools.cycle([scored(), Lost("reward", "boom")])

    async def play(_):
        return next(remaining)

    with pytest.raises(RunError, match="in a row"):
        await scheduler_of(play).next_batch(1)


@pytest.mark.parametrize("staleness", [0, 1, 3])
async def test_staleness_reaches_its_bound_and_no_task_is_skipped_or_wasted(staleness):
    rng, steps = random.Random(staleness), 12
    version, playing, most_playing, played = 0, 0, 0, set()

    async def play(item):
        nonlocal playing, most_playing
        started, playing = version, playing + 1
        most_playing = max(most_playing, playing)
        played.add(item)
        for _ in range(rng.choice([0, 1, 5, 40])):
            await asyncio.sleep(0)
        playing -= 1
        return scored(version=started)

    scheduler = scheduler_of(play, staleness=staleness, max_episodes=3)
    trained, stalest = [], []
    for version in range(steps):
        batch = await scheduler.next_batch(steps - version)
        trained += [group.task for group in batch.groups]
        stalest.append(batch_metrics(batch, version)["staleness/max"])
        for _ in range(100):  # The optimiser step, during which rollouts go on.
            await asyncio.sleep(0)
    assert max(stalest) == staleness
    assert trained == sorted(played) == list(range(2 * steps))
    assert most_playing == 3


async def test_running_out_of_items_leaves_the_position_at_the_last_whole_batch():
    scheduler = scheduler_of(in_turn(*[scored()] * 6), items=range(3))
    await scheduler.next_batch(2)
    with pytest.raises(OutOfTasks):
        await scheduler.next_batch(1)
    assert scheduler.position == 2


async def test_evaluation_counts_losses_apart_from_failures():
    play = in_turn(scored(1), scored(0.5), Lost("reward", "boom"))
    groups = await scheduler_of(play, eval_items="abc").evaluate()
    assert eval_metrics(groups, success_reward=1) == {
        "eval/success": 0.5,
        "eval/reward_mean": 0.75,
        "eval/episodes": 2,
        "eval/lost": 1,
    }
