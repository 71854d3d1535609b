"""A large item is stored once. The object store is a stand-in here, and real in tests/jobs."""

import asyncio
import pickle
import threading
from types import SimpleNamespace

import pytest

from actors.episodes import environment_host, parcels
from actors.episodes.dispatcher import Dispatcher
from actors.episodes.environment_host import EnvironmentHost
from actors.episodes.parcels import Parcel
from actors.supervision.activity import Activity
from environments.episode.policy_time import agent_seconds
from environments.task import Task
from sandboxes.interface import SandboxSpec
from tests.actors.fakes import handle_of

LOCK = threading.Lock()


class Ref:
    def __init__(self, array):
        self.array = array

    def __await__(self):
        return asyncio.sleep(0, self.array).__await__()

    def __reduce__(self):
        return str, ("a reference",)


@pytest.fixture
def puts(monkeypatch):
    sizes = []
    monkeypatch.setattr(parcels.ray, "put", lambda array: sizes.append(len(array)) or Ref(array))
    return sizes


@pytest.fixture
def requests():
    return []


@pytest.fixture
def dispatcher(requests):
    worker = handle_of("worker", SimpleNamespace(run_episode=lambda r: requests.append(r) or 1))
    (pool := handle_of("pool")).capacity = 99
    ready = {"episode worker": worker, "sandbox pool": pool}
    groups = {role: SimpleNamespace(ready=[actor]) for role, actor in ready.items()}
    return Dispatcher(groups, 60, Activity())


async def test_a_task_is_stored_once_and_no_request_carries_it(dispatcher, requests, puts):
    spec = SandboxSpec(files={"data": b"f" * 2 * 10**6})
    task = Task({"blob": b"i" * 10**6}, sandbox=spec, labels={"row": "l" * 10**6})
    async with dispatcher.group(task, "a") as first, dispatcher.group(task, "b") as second:
        await asyncio.gather(*map(first, range(4)), *map(second, range(4)))
    assert [size // 10**6 for size in puts] == [1, 2]
    assert len(requests) == 8 and max(len(pickle.dumps(r)) for r in requests) < 5000
    assert pickle.loads(await requests[0].item.read()) == task.item
    specs = await asyncio.gather(*(request.sandbox.shared() for request in requests))
    assert specs[0] == spec and len(set(map(id, specs))) == 1

    del first, second, specs, requests[:]
    await asyncio.sleep(0)
    assert not parcels._stored and not parcels._opened


async def test_a_small_task_stays_out_of_the_store(dispatcher, requests, puts):
    async with dispatcher.group(Task("small"), "a") as run:
        await run(0)
    assert (pickle.loads(await requests[0].item.read()), puts) == ("small", [])


@pytest.mark.parametrize(
    ("task", "group", "cause"),
    [
        (Task([LOCK]), "group-0", "the item from get_next_item does not pickle, at item[0]"),
        (Task(LOCK), "single-0", "the item from eval_items does not pickle: TypeError"),
        (Task(LOCK, name="a"), "a", "the item from eval_items"),
        (Task(0, sandbox=SandboxSpec(files={"a": LOCK})), "", "sandbox_spec does not pickle, at"),
        (Task(0, [{"content": LOCK}]), "", "at task.messages[0]['content']"),
    ],
)
async def test_a_task_that_does_not_pickle_loses_only_its_episodes(dispatcher, task, group, cause):
    async with dispatcher.group(task, group) as run:
        lost = await run(0)
    assert lost.stage == "agent" and cause in lost.cause


async def test_so_does_one_that_its_environment_runs_or_scores_as_a_group(dispatcher):
    collected = await dispatcher.collect(Task(LOCK), 2)
    lost = [*collected.lost, await dispatcher.score_group(Task(LOCK), [])]
    assert ["from get_next_item does not pickle" in each.cause for each in lost] == [True] * 3


async def test_a_backlog_that_does_not_pickle_is_named_and_its_hook_has_a_time_limit(monkeypatch):
    limits = []

    async def collect(env, item):
        limits.append(agent_seconds(None))
        return None, [LOCK]

    monkeypatch.setattr(environment_host, "collect", collect)
    host = EnvironmentHost()
    config = SimpleNamespace(group_size=1)
    host._envs = [SimpleNamespace(config=config, cleanup=lambda: asyncio.sleep(0))]
    (lost,) = (await host.collect(0, Parcel.of(pickle.dumps(1)), 60)).lost
    host._folder.cleanup()
    assert "the item from the backlog of collect_trajectories does not pickle" in lost.cause
    assert limits == [30]
