"""Every reward gets a copy of its item, and an item that cannot travel is named with its hook."""

import asyncio
import os
import pickle
import random
import threading
from dataclasses import dataclass
from unittest import mock

import pytest

from environments.agent_loop import AgentResult
from environments.episode import workspaces
from environments.episode.items import BadItem, PickledItem, pickled
from environments.episode.reward_workers import pool
from environments.episode.scoring import score, score_group
from environments.outcome import Scored
from environments.tool_context import ToolContext
from sandboxes import sandbox
from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxSpec
from tests.environments.test_reward_workers import env_with, scored

BLOB = random.Random(0).randbytes(3 * 2**20 + 1)
UNPICKLED = []


@dataclass
class Problem:
    name: str
    parts: dict


class Noted:
    def __reduce__(self):
        return note_unpickling, ()


def note_unpickling():
    UNPICKLED.append(os.getpid())


class Unloadable:
    def __reduce__(self):
        return int, ("no number",)


def test_the_part_that_does_not_pickle_is_named():
    item = [1, Problem("a", {"text": "b", "lock": threading.Lock()})]
    item.insert(0, item)
    with pytest.raises(BadItem) as raised:
        pickled(item, "item", "get_next_item")
    assert str(raised.value) == (
        "the item from get_next_item does not pickle, at item[2].parts['lock']: "
        "TypeError: cannot pickle '_thread.lock' object"
    )


@pytest.mark.parametrize("isolation", ["process", "thread"])
@pytest.mark.parametrize("blob", [b"small", BLOB], ids=["small", "large"])
async def test_rewards_do_not_see_each_others_changes(isolation, blob):
    def reward(self, item, result, ctx):
        item["seen"].append(1)
        return float(item == {"blob": blob, "text": blob.hex(), "seen": [1], "noted": None})

    env = env_with(reward, processes=1, isolation=isolation)
    data = pickle.dumps({"blob": blob, "text": blob.hex(), "seen": [], "noted": Noted()})
    item = PickledItem(memoryview(data))
    UNPICKLED.clear()
    assert [await scored(env, item) for _ in range(3)] == [1, 1, 1]
    assert len(UNPICKLED) == (0 if isolation == "process" else 3)


async def test_a_scripts_rewards_share_one_pickle_that_no_job_carries(monkeypatch):
    run_on, jobs = pool.Pool._run_on, []

    def noting(self, worker, job, item, timeout):
        jobs.append((len(job), item))
        return run_on(self, worker, job, item, timeout)

    monkeypatch.setattr(pool.Pool, "_run_on", noting)
    env, item = env_with(lambda self, item, *_: len(item["blob"])), {"blob": BLOB}
    assert await asyncio.gather(*(scored(env, item) for _ in range(3))) == [len(BLOB)] * 3
    assert len({id(item) for _, item in jobs}) == 1
    assert max(size for size, _ in jobs) < 10_000
    item["blob"] = BLOB[1:]
    assert await scored(env, item) == len(BLOB) - 1


@pytest.mark.parametrize("isolation", ["process", "thread"])
async def test_an_item_that_does_not_unpickle_names_the_hook_that_needed_it(isolation):
    env, item = env_with(lambda *_: 1, isolation=isolation), PickledItem(pickle.dumps(Unloadable()))
    lost = {
        "compute_reward": await score(env, item, AgentResult([]), "task"),
        "compute_group_reward": await score_group(env, item, [Scored(0, [], 1, False, 0, 0)]),
    }
    for hook, each in lost.items():
        assert each.stage == "reward"
        assert f"the item cannot be unpickled for {hook}: ValueError" in each.cause


async def test_a_scripts_item_that_does_not_pickle_is_named():
    lost = await scored(env_with(lambda *_: 1), {"lock": threading.Lock()})
    assert "from get_next_item or eval_items does not pickle, at item['lock']" in lost.cause
    assert "for compute_reward" in lost.cause


def test_a_tasks_large_text_is_written_whole_and_in_pieces(monkeypatch):
    monkeypatch.setattr(sandbox, "_PIECE", 3)
    monkeypatch.setattr(sandbox, "encode", encode := mock.Mock(wraps=sandbox.encode))
    files = {"text": "naïve café", "empty": ""}
    workspaces.configure(SandboxConfig(warm=0))
    workspaces.set_spec("pieces", SandboxSpec(files=files))
    ctx = ToolContext("pieces")
    assert {name: ctx.read_text(name) for name in files} == files
    assert max(len(call.args[0]) for call in encode.call_args_list) == 3
    workspaces.close_all()
