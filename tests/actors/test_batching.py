import asyncio
import random
import threading
from types import SimpleNamespace

import pytest
from ray.exceptions import RayActorError

from actors.rpc.batching import Channel, TakesBatches
from actors.rpc.handle import ActorDied, ClusterError, Handle, NoAnswer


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
