"""Arrays give what lists give, wherever a training run reads them, and no hook sees one."""

import asyncio
import json
import math
import pickle
from collections import deque
from dataclasses import replace
from functools import wraps
from types import MethodType, SimpleNamespace

import numpy as np
import pytest
from atroposlib.envs.base import BaseEnv

from actors.episodes import parcels, reward_actor
from actors.episodes.parcels import Parcel
from actors.trainer import shared_batch
from environments.data.jsonl import ResultLog
from environments.outcome import Branch, Scored, Timing, TokenSequence, scored_data_group
from environments.scheduling.distillation import Distillation
from environments.scheduling.flight import Slots
from environments.scheduling.groups import Collected
from environments.scheduling.rollout_group import RolloutGroup
from environments.scheduling.scheduler import Batch
from environments.task import Task
from environments.token_arrays import as_array, as_list, converted, has_arrays
from rollout.reporting.metrics import batch_metrics, late_metrics
from tests.actors.test_routing import FakeRuntime, Local
from tests.rollout.test_scheduler import scheduler_of
from train.config import AlgorithmConfig
from train.samples import read_samples

FLOAT32 = float(np.float32(-0.1))


def episode(reward=1.0, logprob=FLOAT32, convert=as_array, **marks):
    rows = [7, 8, 9, 10], [-100, 8, -100, 10], [1.0, logprob, 1.0, -0.5]
    messages = [{"role": "assistant", "content": "é \ud800"}]
    sequence = TokenSequence(*rows, messages, 1.0, [[1, 0], [3, 2]], turns=[[1, 1], [3, 2]])
    return Scored(reward, [sequence], 2, False, 0, 0, **marks).converted(convert)


def group_of(convert, **marks):
    return scored_data_group(
        [episode(1, -0.1, convert, **marks), episode(0, convert=convert)], "g", 1
    )


def read_only(row):
    array = as_array(row)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    ("row", "size"), [([1, -100], 4), ([2**40], 8), ([FLOAT32], 4), ([-0.1], 8), ([1e300], 8)]
)
def test_an_array_is_as_small_as_its_values_allow(row, size):
    assert (as_array(row).itemsize, as_list(as_array(row))) == (size, row)


@pytest.mark.parametrize("row", [[], [None], ["7"], [True], [[1], [2]], [[1], 2], [2**70], 0.5])
def test_a_row_that_is_not_plain_numbers_stays_as_it_is(row):
    assert as_array(row) is row


@pytest.mark.parametrize("odd", [[-1e-9, 1e22], [math.nan, -math.inf], [], [None]])
def test_the_stored_line_has_the_same_values(tmp_path, odd):
    group = group_of(as_list) | {"advantages": [[0.25], odd]}
    log = ResultLog(tmp_path / "step-1.jsonl")
    log.replace([group, converted(group, as_array)])
    assert log.path.read_bytes().isascii()
    assert [json.dumps(line) for line in log] == [json.dumps(group)] * 2


@pytest.mark.parametrize("marks", [{}, {"turn_rewards": [0.5, 0]}, {"branch": Branch([0], [])}])
async def test_the_trainer_reads_the_same_samples(marks):
    async def teacher(rows):
        assert {type(token) for row in rows for token in row} == {int}
        return [[-0.3] * (len(row) - 1) for row in rows]

    async def samples(convert):
        group = await Distillation(teacher, True).prepare(group_of(convert, **marks))
        assert type(group["ref_logprobs"][0]) is type(group["tokens"][0])
        group = await Distillation(None, True).prepare(group)
        group["group_overrides"]["oldest_version"] = 1
        algorithm = AlgorithmConfig(credit="turn", distill_coef=1, teacher={"from_groups": True})
        return [vars(sample) for sample in read_samples(group, algorithm)]

    np.testing.assert_equal(await samples(read_only), await samples(as_list))


@pytest.mark.parametrize("convert", [as_array, as_list])
def test_the_metrics_are_the_same(convert):
    group = RolloutGroup("g", Task(1), [group_of(convert)], [episode(1, -1.5, convert)])
    batch = Batch([replace(group, is_late=True)])
    batch.bound_staleness(1)
    metrics = json.loads(json.dumps(batch_metrics(batch) | late_metrics(batch)))
    assert (metrics["policy/entropy"], metrics["staleness/left_out_share"]) == (1, 0.5)


@pytest.mark.parametrize("decorate", [lambda hook: hook, wraps(BaseEnv.postprocess_histories)])
async def test_postprocess_histories_and_evaluation_see_lists(decorate):
    @decorate
    async def extend(group):
        return group | {"tokens": [row + [11] for row in group["tokens"]]}  # noqa: RUF005

    scheduler = scheduler_of(lambda _: asyncio.sleep(0, episode()))
    scheduler._feed.sources[0].env.postprocess_histories = extend
    group = (await scheduler.next_batch(0)).data[0]
    assert group["tokens"][0].tolist() == [7, 8, 9, 10, 11]
    scheduler._runner._dispatcher.forget = lambda names: None
    assert await scheduler.run_once(Task(1)) == episode(convert=as_list)


async def test_without_that_hook_the_arrays_are_never_converted():
    ended = episode()
    scheduler = scheduler_of(lambda _: asyncio.sleep(0, ended))
    env = scheduler._feed.sources[0].env
    env.postprocess_histories = MethodType(BaseEnv.postprocess_histories, env)
    assert (await scheduler.next_batch(0)).data[0]["tokens"][0] is ended.sequences[0].tokens


async def test_compute_group_reward_sees_lists(monkeypatch):
    monkeypatch.setattr(reward_actor, "score_group", lambda *args: asyncio.sleep(0, args[-1]))
    actor = reward_actor.RewardActor()
    actor._envs = [None]
    seen = await actor.score_group(0, Parcel(pickle.dumps(1)), [episode()])
    actor._folder.cleanup()
    assert seen == [episode(convert=as_list)]


async def test_the_driver_keeps_no_array_that_is_mapped_from_the_object_store(monkeypatch):
    async def collect(*_):
        return Collected([group_of(read_only)])

    monkeypatch.setattr(parcels.ray, "put", lambda array: object())
    runtime = FakeRuntime("a")
    runtime.groups["environment"] = SimpleNamespace(ready=[Local("host", answer=collect)])
    (worker,) = runtime.groups["episode worker"].ready
    worker.submit = lambda *_: asyncio.sleep(0, episode(convert=read_only))
    async with runtime.dispatcher.group(Task("large" * 10**5), "g") as run:
        assert (await run(0)).sequences[0].tokens.flags.writeable
    (group,) = (await runtime.dispatcher.collect(Task(1), 2)).groups
    assert group["masks"][0].flags.writeable


async def test_the_ranks_get_the_arrays_and_no_text(monkeypatch):
    monkeypatch.setattr(shared_batch.ray, "put", lambda value: value)
    (sent,) = await shared_batch.share([group := group_of(as_array, timing=Timing(0))])
    assert has_arrays(sent) and group.keys() - sent.keys() == {"messages"}
    assert group["overrides"][0].keys() - sent["overrides"][0].keys() == {"spans"}


@pytest.mark.parametrize("was_given_the_slot", [False, True])
async def test_a_cancelled_episode_passes_its_slot_to_the_next_in_line(was_given_the_slot):
    slots, ran, gate = Slots(1, deque()), [], asyncio.Event()

    async def work(number):
        ran.append(number)
        await gate.wait()

    tasks = [asyncio.create_task(slots.run(lambda n=n: work(n), None, n)) for n in range(4)]
    await asyncio.sleep(0)
    assert ran == [0]
    gate.set()
    if was_given_the_slot:
        await asyncio.sleep(0)
    tasks[1].cancel()
    await asyncio.wait(tasks, timeout=1)
    assert (ran, slots._free) == ([0, 2, 3], 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_long_rows_of_unsampled_and_sampled_logprobs_are_stored_exactly(tmp_path, dtype):
    rng = np.random.default_rng(0)
    rows = [np.ones(length, dtype) for length in (255, 256, 257, 1024, 1500)]
    rows[-1][rng.integers(1500, size=3)] = -rng.random(3)
    log = ResultLog(tmp_path / "step-1.jsonl")
    log.append({"inference_logprobs": rows})
    assert json.dumps(log.last()) == json.dumps({"inference_logprobs": list(map(as_list, rows))})


@pytest.mark.parametrize("convert", [as_array, as_list])
def test_an_episode_is_the_same_after_pickling_and_its_arrays_share_their_dtypes(convert):
    sent = episode(logprob=-0.1, convert=convert)
    got = pickle.loads(pickle.dumps(sent))
    assert got.converted(as_list) == sent.converted(as_list)
    for name in ("tokens", "masks", "logprobs"):
        before, after = (getattr(each.sequences[0], name) for each in (sent, got))
        assert getattr(after, "dtype", list) is getattr(before, "dtype", list)


async def test_a_hook_that_edits_messages_changes_each_row_once_and_no_episode():
    async def shout(group):
        for (message,) in group["messages"]:
            message["content"] += "!"
        return group

    ended = episode()
    scheduler = scheduler_of(lambda _: asyncio.sleep(0, ended))
    scheduler._feed.sources[0].env.postprocess_histories = shout
    group = (await scheduler.next_batch(0)).data[0]
    assert {message["content"] for (message,) in group["messages"]} == {"é \ud800!"}
    assert ended.sequences[0].messages[0]["content"] == "é \ud800"


def test_every_message_of_a_group_has_content():
    ended = episode()
    del ended.sequences[0].messages[0]["content"]
    group = scored_data_group([ended], "g", 1, may_be_edited=False)
    assert group["messages"] == [[{"content": "", "role": "assistant"}]]


@pytest.mark.parametrize("disguise", [lambda r: r.view(np.float64), lambda r: r.reshape(2, -1)])
def test_other_arrays_with_the_bytes_of_unsampled_logprobs_keep_their_values(tmp_path, disguise):
    row, log = disguise(np.ones(256, np.float32)), ResultLog(tmp_path / "step-1.jsonl")
    log.append({"advantages": [row]})
    assert log.last() == {"advantages": [row.tolist()]}
