"""The order of turns, in the cases that a run meets too rarely to test there."""

import asyncio
from types import SimpleNamespace

import pytest

from actors.config import ClusterConfig, EngineConfig
from actors.rpc.handle import ActorDied, ClusterError, Handle
from actors.supervision.activity import Activity
from actors.trainer import turns as turns_module
from actors.trainer.recovery import FaultTolerantTrainer
from actors.trainer.turns import Seat, Turns
from train.config import TrainConfig


class FakeEngine(Handle):
    def __init__(self, gpus=("0",), node="a"):
        super().__init__("engine", SimpleNamespace(is_killed=False), 1, node)
        self.gpus, self.is_frozen, self.sleeps = list(gpus), False, 0

    async def call(self, method, timeout=0):
        if method.__name__ == "locate":
            return self.gpus, None
        self.sleeps += 1
        return await self.wait(asyncio.sleep(60 * self.is_frozen), "sleep", timeout)

    async def has_died(self):
        return self.ray_actor.is_killed


@pytest.fixture
def turns(monkeypatch):
    monkeypatch.setattr(turns_module.ray, "kill", lambda actor: setattr(actor, "is_killed", True))
    monkeypatch.setattr(turns_module, "POLL_SECONDS", 0)
    cluster, train = ClusterConfig(start_timeout=0.05), TrainConfig(transfer_timeout=0.05)
    return Turns(SimpleNamespace(cluster=cluster, train=train, engine=EngineConfig()))


async def started(turns, engine):
    async with turns.starting(engine):
        turns.will_wake([engine])
    return engine


async def still_waits(work):
    for _ in range(20):
        await asyncio.sleep(0)
    return not work.done()


async def test_the_trainer_waits_until_a_starting_engine_sleeps(turns):
    async with turns.starting(engine := FakeEngine()):
        taking = asyncio.create_task(turns.take())
        assert await still_waits(taking)
    await taking
    assert engine.sleeps == 1


async def test_an_engine_does_not_start_in_the_trainers_turn(turns):
    await turns.take()
    starting = asyncio.create_task(started(turns, FakeEngine()))
    assert await still_waits(starting)
    turns.give_back()
    await starting


async def test_an_engine_that_fails_to_start_is_ended_before_the_trainers_turn(turns):
    with pytest.raises(ClusterError):
        async with turns.starting(engine := FakeEngine()):
            raise ClusterError("out of memory")
    await turns.take()
    assert engine.ray_actor.is_killed


async def test_engines_that_froze_or_were_given_up_are_ended_before_the_trainers_turn(turns):
    engines = healthy, frozen, given_up = [await started(turns, FakeEngine()) for _ in range(3)]
    frozen.is_frozen = True
    given_up.mark_dead()
    await turns.take()
    assert [engine.ray_actor.is_killed for engine in engines] == [False, True, True]
    assert turns.engines == [healthy]


async def test_ranks_sit_node_by_node_on_the_gpus_of_live_engines(turns):
    for node, gpus in [("b", "01"), ("a", "23"), ("b", "45")]:
        await started(turns, FakeEngine(gpus, node))
    turns.engines[0].mark_dead()
    assert await turns.seats(3) == [Seat("a", "2"), Seat("a", "3"), Seat("b", "4")]
    with pytest.raises(ClusterError, match="5 ranks share the engines' GPUs, and those have 4"):
        await turns.seats(5)


async def test_ranks_that_restart_for_a_checkpoint_wake_the_engines_again(turns):
    failures = [ActorDied("trainer 0 died")]

    async def save(folder):
        if failures:
            raise failures.pop()

    async def publish(engines):
        turns.give_back()
        return {}

    async def nothing(*arguments):
        return True

    client = SimpleNamespace(start=turns.take, close=nothing, needs_restart=nothing)
    client.save_checkpoint, client.publish_weights = save, publish
    trainer = FaultTolerantTrainer(lambda: client, nothing, 0, Activity(), turns)
    await trainer.save_checkpoint(None)
    assert (trainer.restarts, turns.is_trainers) == (1, False)
