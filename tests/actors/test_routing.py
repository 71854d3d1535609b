"""The dispatcher and the engine client, among actors that live in this process."""

import asyncio
import pickle
from types import SimpleNamespace

import pytest

from actors.engines.client import MAX_DEATHS, PIECE_TOKENS, EngineClient
from actors.episodes.dispatcher import Dispatcher
from actors.rpc.handle import ActorDied, Handle
from actors.rpc.registry import Registry
from actors.rpc.status import Status
from actors.supervision.activity import Activity
from environments.models.sampling import Completion, Sampling, sample_reply
from environments.outcome import EpisodeLost, Lost
from environments.task import Task


class Local(Handle):
    def __init__(self, name, node="a", capacity=0, answer=None):
        super().__init__(name, None, 60, node, capacity)
        self.answer = answer

    async def call(self, method, *args, timeout=None):
        try:
            return await self.answer(self, *args)
        except ActorDied:
            self.mark_dead()
            raise

    async def has_died(self):
        return self.dead


class FakeRuntime:
    """Episodes last until `end` is set."""

    def __init__(self, nodes="ab", capacity=4):
        self.requests, self.end, self.outcome = [], asyncio.Event(), "scored"
        roles = ("engine", "sandbox pool", "episode worker")
        self.groups = {role: SimpleNamespace(ready=[]) for role in roles}
        self.dispatcher = Dispatcher(self.groups, 60, Activity())
        for node in nodes:
            self.join(node, capacity)

    def join(self, node, capacity):
        for role, group in self.groups.items():
            group.ready.append(Local(f"{role} {node}", node, capacity, self._run))
        self.dispatcher.wake()

    async def start_groups(self, *sizes):
        async def run_group(number, size):
            async with self.dispatcher.group(Task(None), f"g{number}") as run:
                await asyncio.gather(*map(run, range(size)))

        self.in_flight = asyncio.gather(*(run_group(*group) for group in enumerate(sizes)))
        await asyncio.sleep(0.05)

    async def _run(self, worker, request):
        self.requests.append((request, worker))
        await self.end.wait()
        return self.outcome


async def test_a_group_keeps_to_one_engine_and_groups_go_by_load():
    runtime = FakeRuntime(capacity=100)
    await runtime.start_groups(6, 2, 2, 2, 1)
    engines = [f"{request.group_id} {request.engine[-1]}" for request, _ in runtime.requests]
    assert sorted(set(engines)) == ["g0 a", "g1 b", "g2 b", "g3 b", "g4 a"]
    assert all(request.pool[-1] == worker.node for request, worker in runtime.requests)
    runtime.end.set()
    await runtime.in_flight


async def test_queued_episodes_go_to_a_node_as_soon_as_it_joins():
    runtime = FakeRuntime("a")
    await runtime.start_groups(6, 6)
    assert (len(runtime.requests), runtime.dispatcher.sandbox_load()) == (4, 3)
    runtime.join("b", capacity=4)
    await asyncio.sleep(0.05)
    assert [request.pool[-1] for request, _ in runtime.requests] == list("aaaabbbb")
    runtime.end.set()
    await runtime.in_flight
    assert (len(runtime.requests), runtime.dispatcher.sandbox_load()) == (12, 0)


async def test_another_try_goes_to_another_pool_and_looks_for_a_snapshot():
    runtime = FakeRuntime()
    runtime.end.set()
    runtime.outcome = Lost("sandbox", "the disk is full")
    async with runtime.dispatcher.group(Task(None), "g") as run:
        assert not (await run(0)).by_death
        runtime.groups["sandbox pool"].ready[1].mark_dead()
        assert (await run(0)).by_death
    assert [(o.pool[-1], o.resumes) for o, _ in runtime.requests] == [("a", False), ("b", True)]


async def test_a_reward_that_timed_out_on_a_dead_pool_is_the_pools_failure():
    runtime = FakeRuntime("a")
    runtime.outcome = Lost("reward", "compute_reward did not end within 10 s")
    async with runtime.dispatcher.group(Task(None), "g") as run:
        running = asyncio.create_task(run(0))
        await asyncio.sleep(0.01)
        runtime.groups["sandbox pool"].ready[0].mark_dead()
        runtime.end.set()
        assert await running == Lost("sandbox", runtime.outcome.cause, by_death=True)
        runtime.groups["sandbox pool"].ready[0].died_at = None
        assert await run(1) == runtime.outcome


async def test_an_episode_that_an_earlier_driver_saved_looks_for_its_snapshot():
    runtime = FakeRuntime()
    runtime.end.set()
    runtime.dispatcher.saved_episodes.add("g0-1")
    await runtime.start_groups(2)
    await runtime.in_flight
    assert [request.resumes for request, _ in runtime.requests] == [False, True]


async def test_an_actor_that_a_call_found_dead_gets_no_more_episodes():
    runtime = FakeRuntime()
    runtime.end.set()
    await runtime.start_groups(1)
    for group in runtime.groups.values():
        group.ready.pop(0).mark_dead()  # The supervisor has not yet woken the dispatcher.
    await runtime.start_groups(1)
    request, worker = runtime.requests[-1]
    assert (request.engine, request.pool, worker.node) == ("engine b", "sandbox pool b", "b")


async def test_a_request_unpickles_with_its_task_and_carries_it_once():
    runtime, task = FakeRuntime(), Task(None, [{"role": "user", "content": "x" * 9000}])
    runtime.end.set()
    async with runtime.dispatcher.group(task, "g") as run:
        await run(0)
    ((request, _),) = runtime.requests
    assert len(sent := pickle.dumps(request)) < 12_000
    assert pickle.loads(pickle.dumps(pickle.loads(sent))).task == task


async def test_a_reply_waits_for_an_engines_successor_but_not_for_ever():
    async def answer(engine, prompt_ids, sampling):
        return Completion([7], [-1.0], "stop")

    registry = Registry(timeout=60)
    reply = asyncio.create_task(EngineClient(registry, "g").sample([1], Sampling(5, 1.0)))
    await asyncio.sleep(0)
    registry.update({"engine": [Local("engine 1", answer=answer)]})
    assert (await reply).token_ids == [7]
    with pytest.raises(EpisodeLost, match="no engine was ready"):
        await EngineClient(Registry(timeout=0), "g").sample([1], Sampling(5, 1.0))


def engines_of(answer, count):
    registry = Registry(timeout=1)
    registry.update({"engine": [Local(f"engine {n}", answer=answer) for n in range(count)]})
    return registry


async def test_a_reply_continues_elsewhere_from_the_last_token_that_came_back():
    prompts = []

    async def answer(engine, prompt_ids, sampling):
        prompts.append((engine.name, len(prompt_ids)))
        if len(prompts) == 2:
            raise ActorDied(engine.name)
        ids = list(range(len(prompt_ids), len(prompt_ids) + sampling.max_tokens))
        return Completion(ids, [-1.0] * len(ids), "length", versions=[len(prompts)] * len(ids))

    client = EngineClient(engines_of(answer, 2), "group", "engine 0")
    completion = await sample_reply(client.sample, [0], Sampling(PIECE_TOKENS + 5, 1.0))
    assert completion.token_ids == list(range(1, PIECE_TOKENS + 6))
    assert completion.versions == [1] * PIECE_TOKENS + [3] * 5
    assert prompts[1:] == [("engine 0", PIECE_TOKENS + 1), ("engine 1", PIECE_TOKENS + 1)]


async def test_a_request_that_kills_engines_is_not_sent_to_all_of_them():
    async def answer(engine, *_):
        raise ActorDied(engine.name)

    registry = engines_of(answer, MAX_DEATHS + 2)
    with pytest.raises(EpisodeLost, match="by_death=True"):
        await EngineClient(registry, "group").sample([0], Sampling(1, 1.0))
    assert len(registry.ready("engine")) == 2


def test_the_watchdog_names_a_stage_only_when_no_worker_gets_on_in_it():
    activity = Activity()
    waits = [{"reward": (3, 70.0), "engine": (1, 90.0)}, {"reward": (2, 65.0), "engine": (1, 1.0)}]
    for number, own in enumerate(waits):
        activity.record("episode worker", Local(f"worker {number}"), Status(waits=own))
    said = "5 episodes are waiting in it, and none has advanced in 65 s."
    assert activity.stalls(60) == {"reward": f"The reward stage has stalled: {said}"}
    with activity.driver_waits_for("training"):
        assert "training" in activity.stalls(-1)
    assert "training" not in activity.stalls(-1)
