import asyncio
from unittest import mock

import pytest

from actors.rpc.handle import ActorDied, ClusterError
from actors.supervision.activity import Activity
from actors.trainer.recovery import MAX_RESTARTS_IN_A_ROW, FaultTolerantTrainer
from actors.trainer.weight_proof import WrongWeights
from tests.actors.fakes import handle_of


class Ranks:
    """Stands for each client in turn. Steps raise the errors in `faults` first."""

    def __init__(self, *faults):
        self.faults, self.events, self.failures = list(faults), [], {}
        self.trainer = FaultTolerantTrainer(lambda: self, self._restore, 5, Activity())

    async def start(self):
        await asyncio.sleep(0)

    async def step(self, groups):
        if self.faults:
            raise self.faults.pop(0)
        self.events.append("step")
        return {"loss": 1.0}

    async def publish_weights(self, engines, to_all=True):
        self.events.append([engine.name for engine in engines])
        return self.failures

    async def needs_restart(self, error):
        return isinstance(error, ActorDied)

    async def close(self):
        self.events.append("close")

    async def _restore(self, client, version):
        self.events.append(f"restore {version}")


async def test_after_a_death_the_ranks_are_restored_and_the_step_is_taken_once():
    ranks = Ranks()
    await ranks.trainer.step([])
    ranks.faults = [ActorDied("trainer 0 died")]
    assert await ranks.trainer.step([]) == {"loss": 1.0}
    assert ranks.events == ["restore 5", "step", "close", "restore 6", "step"]
    assert (ranks.trainer.version, ranks.trainer.restarts) == (7, 1)


@pytest.mark.parametrize(
    ("kind", "restarts"), [(ClusterError, 0), (ActorDied, MAX_RESTARTS_IN_A_ROW)]
)
async def test_an_error_is_raised_at_once_and_repeated_deaths_at_the_limit(kind, restarts):
    trainer = Ranks(*[kind("trainer 0 failed")] * 10).trainer
    with pytest.raises(kind):
        await trainer.step([])
    assert (trainer.version, trainer.restarts) == (5, restarts)


async def test_new_engines_share_a_transfer_and_only_live_ones_get_later_weights():
    ranks, engines = Ranks(), [handle_of(name) for name in "abc"]
    ranks.failures = {engines[1]: ClusterError("b failed")}
    syncs = map(ranks.trainer.sync_new_engine, engines)
    answers = await asyncio.gather(*syncs, return_exceptions=True)
    assert answers == [None, ranks.failures[engines[1]], None]
    engines[2].mark_dead()
    await ranks.trainer.publish_weights()
    assert ranks.events == ["restore 5", ["a", "b", "c"], ["a"]]


async def test_released_ranks_come_back_only_for_as_long_as_a_new_engine_needs_them():
    ranks = Ranks()
    await ranks.trainer.start()
    await ranks.trainer.release_ranks()
    await ranks.trainer.sync_new_engine(handle_of("a"))
    assert ranks.events == ["restore 5", "close", "restore 5", ["a"], "close"]


async def test_an_engine_with_wrong_weights_stops_the_run():
    ranks = Ranks()
    ranks.failures = {handle_of("a"): WrongWeights("a did not load the weights")}
    with pytest.raises(WrongWeights):
        await ranks.trainer.publish_weights()
    assert ranks.trainer.restarts == 0


async def test_ranks_that_fail_to_start_again_get_three_tries():
    ranks = Ranks()
    await ranks.trainer.start()
    ranks.faults = [ActorDied("trainer 0 died")]
    ranks.start = mock.AsyncMock(side_effect=ClusterError("the GPU is not free yet"))
    with pytest.raises(ClusterError, match="not free yet"):
        await ranks.trainer.step([])
    assert ranks.start.await_count == 3


async def test_a_step_runs_while_its_batch_is_stored_and_no_restart_can_come_before_that_ends():
    ranks, storing = Ranks(), asyncio.get_running_loop().create_future()
    step = asyncio.create_task(ranks.trainer.step([], storing))
    sync = asyncio.create_task(ranks.trainer.sync_new_engine(handle_of("new")))
    await asyncio.wait([step, sync], timeout=0.05)
    assert ranks.events == ["restore 5", "step"]
    storing.set_result(None)
    await asyncio.gather(step, sync)
    assert ranks.events == ["restore 5", "step", ["new"]]
