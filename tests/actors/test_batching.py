import asyncio
import pickle
import random
import threading
from types import SimpleNamespace

import cloudpickle
import pytest
from ray.exceptions import RayActorError

from actors.episodes.parcels import Parcel
from actors.episodes.request import EpisodeRequest
from actors.rpc.batching import Channel, TakesBatches, pickled_call
from actors.rpc.handle import ActorDied, ClusterError, Handle, NoAnswer
from environments.task import Task


class Actor(TakesBatches):
    def __init__(self):
        super().__init__()
        self.batches, self.dead = [], False

    async def echo(self, value, ticks=0):
        for _ in range(ticks):
            await asyncio.sleep(0)
        return value

    async def hang(self):
        await asyncio.Event().wait()

    async def fail(self):
        raise KeyError("missing")

    async def lock(self):
        return threading.Lock()

    def handle(self):
        async def remote(caller, calls):
            self.batches.append(len(calls))
            await asyncio.sleep(0)
            if self.dead:
                raise RayActorError
            return await self.exchange(caller, calls)

        ray_actor = SimpleNamespace(exchange=SimpleNamespace(remote=remote))
        return Handle("actor 0", ray_actor, 60, channel=Channel(ray_actor))


async def test_calls_leave_together_and_no_kind_of_failure_touches_another():
    actor = Actor()
    handle = actor.handle()
    calls = [handle.call(Actor.hang, timeout=0.2), handle.call(Actor.fail), handle.call(Actor.lock)]
    calls += [handle.call(Actor.echo, number) for number in range(50)]
    hung, failed, unpicklable, *echoes = await asyncio.gather(*calls, return_exceptions=True)
    assert (echoes, actor.batches[0]) == (list(range(50)), 53)
    assert isinstance(hung, NoAnswer)
    assert str(failed) == "actor 0 failed in fail: KeyError: 'missing'"
    assert isinstance(failed.__cause__, KeyError) and "in fail" in failed.details
    assert type(unpicklable) is ClusterError


@pytest.mark.parametrize("seed", range(5))
async def test_every_call_gets_its_own_answer_however_they_interleave(seed):
    rng, actor = random.Random(seed), Actor()
    handles = [actor.handle(), actor.handle()]

    async def talk(name):
        for turn in range(20):
            await actor.echo(None, rng.randrange(8))
            said = await rng.choice(handles).call(Actor.echo, (name, turn), rng.randrange(8))
            assert said == (name, turn)

    await asyncio.gather(*map(talk, range(1 + 3 * seed)))


async def test_beside_a_slow_call_each_lone_call_takes_one_exchange():
    actor = Actor()
    handle = actor.handle()
    hanging = asyncio.create_task(handle.call(Actor.hang))
    await asyncio.sleep(0.01)
    for number in range(20):
        assert await handle.call(Actor.echo, number, 3) == number
    assert actor.batches == [1] * 21
    hanging.cancel()


async def test_a_death_ends_every_call_in_flight():
    actor = Actor()
    handle = actor.handle()
    hanging = asyncio.create_task(handle.call(Actor.hang))
    assert await handle.call(Actor.echo, 1) == 1
    actor.dead = True
    for call in (handle.call(Actor.echo, 2), hanging):
        with pytest.raises(ActorDied):
            await call
    assert handle.dead


@pytest.mark.parametrize("is_pickled_already", [False, True])
def test_a_request_for_an_episode_may_hold_a_class_that_only_cloudpickle_knows(is_pickled_already):
    class Own(str):
        pass

    task = Task(None, [{"role": "user", "content": Own("hello")}])
    ahead = cloudpickle.dumps(task) if is_pickled_already else b""
    sent = EpisodeRequest(
        task, "g", "e", None, "p", 1, False, Parcel(), Parcel(), None, None, ahead
    )
    _, (request,) = pickle.loads(pickled_call("run_episode", (sent,)))
    assert request.task == task
    assert pickle.loads(pickled_call("echo", (sent, Own("a"))))[1][1] == "a"
