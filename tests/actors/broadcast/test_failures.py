"""What a broadcast costs when one of its members dies, freezes or fails."""

import asyncio
import os
from signal import SIGKILL, SIGSTOP
from unittest import mock

import pytest
import torch

from actors.engines import communicator
from actors.engines.broadcast_link import Link
from actors.engines.communicator import BroadcastError
from actors.rpc.handle import ActorDied, ClusterError
from actors.trainer.nccl import NcclSender
from tests.actors.broadcast.conftest import broadcast_from, handles, on_all
from tests.actors.broadcast.members import LightEngine, Rank
from tests.models import needs_gpus, random_model
from tests.train.groups import sampled_group


@pytest.fixture(autouse=True)
def no_long_last_words(monkeypatch):
    monkeypatch.setattr("actors.trainer.broadcast.LAST_WORD_SECONDS", 1)


async def send(broadcast, ranks, engines):
    """Checks that all but the failed engines hold the weights, and returns the failures."""
    _, evidence, failures = await broadcast.send(handles(engines))
    sent = await ranks[0].handle.call(Rank.sent_checksums)
    assert sent and evidence.keys() == set(handles(engines)) - failures.keys()
    assert all(held == sent for workers in evidence.values() for held in workers)
    assert [e.dead for e in handles(engines)] == [e in failures for e in handles(engines)]
    return {engine.name: error for engine, error in failures.items()}


async def test_the_ranks_train_on_as_engines_die_fail_and_leave(cluster):
    engines = cluster.engines(5, gpus=2)
    ranks = await cluster.ranks(2, lr=1e-3, warmup_steps=0, lora_rank=2, lora_sync="merged")
    broadcast = broadcast_from(ranks, gpus=2)
    assert await send(broadcast, ranks, engines) == {}
    assert await on_all(ranks, Rank.communicators) == [3, 2]
    before = await ranks[0].handle.call(Rank.sent_checksums)

    await on_all(ranks, Rank.step, [sampled_group(random_model(tied=True), [1, 0])])
    await ranks[0].handle.call(Rank.signal_during_send, engines[0].pid, SIGKILL)
    await engines[1].handle.call(LightEngine.refuse_weights)
    failures = await send(broadcast, ranks, engines)
    assert failures.keys() == {"engine 0", "engine 1"}
    assert isinstance(failures["engine 0"], ActorDied) and "KeyError" in str(failures["engine 1"])
    assert await ranks[0].handle.call(Rank.sent_checksums) != before
    assert await engines[1].handle.call(LightEngine.communicators) == 0

    # One leaves, one is new, and one has died before it could join.
    newcomers = cluster.engines(2, gpus=2)
    newcomers[1].kill()
    assert list(await send(broadcast, ranks, engines[3:] + newcomers)) == ["engine 8"]
    assert await on_all(ranks, Rank.communicators) == [2, 1]
    assert await on_all(engines[2:], LightEngine.communicators) == [0, 2, 2]


async def test_an_engine_that_freezes_is_dropped_and_the_others_wait_for_it(cluster):
    engines, ranks = cluster.engines(4), await cluster.ranks(2)
    await on_all(engines, LightEngine.communicators)
    broadcast = broadcast_from(ranks, timeout=10)
    await ranks[0].handle.call(Rank.signal_during_send, engines[0].pid, SIGSTOP)
    os.kill(engines[3].pid, SIGSTOP)
    failures = await send(broadcast, ranks, engines)
    assert {name: str(error) for name, error in failures.items()} == {
        "engine 0": "engine 0 was dropped in receive_weights: the engine was silent for 2 s",
        "engine 3": "engine 3 did not answer leave_broadcast in 2 s",
    }
    assert await on_all(ranks, Rank.communicators) == [1, 1]


async def test_an_engine_with_a_gpu_that_never_joins_is_dropped(cluster):
    (lacking,), (whole,) = cluster.engines(1), cluster.engines(1, gpus=2)
    ranks = await cluster.ranks(1)
    failures = await send(broadcast_from(ranks, timeout=10, gpus=2), ranks, [lacking, whole])
    assert "dropped in join_broadcast: the engine was silent" in str(failures["engine 0"])


async def test_a_rank_that_fails_frees_its_engines_and_costs_none(cluster):
    engines, ranks = cluster.engines(2), await cluster.ranks(1)
    broadcast = broadcast_from(ranks)
    await ranks[0].handle.call(Rank.signal_during_send, "no process id", SIGKILL)
    with pytest.raises(ClusterError, match="trainer 0 failed in broadcast_weights: TypeError"):
        await broadcast.send(handles(engines))
    assert await on_all(engines, LightEngine.communicators) == [0, 0]
    assert await send(broadcast, ranks, engines) == {}


async def test_broadcasts_that_keep_reaching_no_engine_end_the_run(cluster):
    engines, ranks = cluster.engines(6), await cluster.ranks(1)
    broadcast = broadcast_from(ranks)
    await on_all(engines[:2] + engines[3:], LightEngine.refuse_weights)
    for engine in engines[:5]:
        await send(broadcast, ranks, [engine])
    with pytest.raises(ClusterError, match=r"3 broadcasts.*KeyError.*transfer=objects") as raised:
        await broadcast.send([engines[5].handle])
    assert "in update_weights" in raised.value.details


async def test_an_engine_that_hangs_after_the_last_weight_is_given_up(cluster):
    (engine,), ranks = cluster.engines(1), await cluster.ranks(1)
    broadcast = broadcast_from(ranks)
    await send(broadcast, ranks, [engine])
    broadcast._timeout = 2
    await engine.handle.call(LightEngine.hang_after_loading)
    (error,) = (await send(broadcast, ranks, [engine])).values()
    assert str(error) == "engine 0 did not answer receive_weights in 2 s"


def test_an_engine_that_is_never_silent_but_too_slow_is_dropped():
    with mock.patch.multiple(Link, accept=mock.Mock(), broadcast=mock.Mock(return_value=4)):
        sender = NcclSender(mock.Mock(), 1, timeout=10)
        for _ in range(2):
            sender.begin()
            sender.send(torch.ones(1))
            sender.send(torch.ones(1))
        with pytest.raises(BroadcastError, match="took over 10 s"):
            sender.send(torch.ones(1))


def test_a_gather_that_another_rank_holds_up_is_not_held_against_the_engine(monkeypatch):
    stream, link = mock.Mock(), Link("the engine", patience=0)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda: stream)
    link._communicator = mock.Mock(is_done=lambda: stream.synchronize.called)
    link.broadcast(torch.ones(1))
    link._communicator.abort.assert_not_called()


def test_a_closed_link_does_not_pass_for_a_working_one():
    with pytest.raises(BroadcastError, match="is closed"):
        Link("the trainer", 1).broadcast(torch.ones(1))


def test_an_error_that_nccl_meets_in_the_background_is_raised(monkeypatch):
    def remote_error(handle, state):
        state._obj.value = 6
        return 0

    library = mock.Mock(ncclCommGetAsyncError=remote_error)
    library.ncclCommInitRankConfig.return_value = 7
    library.ncclGetErrorString = {6: b"remote process exited"}.get
    monkeypatch.setattr(communicator, "nccl", lambda: library)
    monkeypatch.setattr(torch.cuda, "current_stream", mock.Mock())
    with pytest.raises(BroadcastError, match="NCCL failed: remote process exited"):
        communicator.Communicator(bytes(128), 0, 2).is_done()


def test_a_missing_library_names_the_fix(monkeypatch, tmp_path):
    monkeypatch.setenv("VLLM_NCCL_SO_PATH", str(tmp_path / "libnccl.so.2"))
    with pytest.raises(RuntimeError, match=r"NCCL does not load.*weight_transfer=objects"):
        communicator.nccl.__wrapped__()


@needs_gpus(1)
async def test_nccl_starts_without_blocking_and_a_join_can_be_aborted():
    tensor = torch.arange(1000, device="cuda")
    alone = communicator.Communicator(communicator.new_unique_id(), 0, 1)
    async with asyncio.timeout(60):
        for start in (lambda: None, lambda: alone.start_broadcast(tensor)):
            start()
            while not alone.is_done():
                await asyncio.sleep(0.01)
    alone.abort()
    waiting = communicator.Communicator(communicator.new_unique_id(), 0, 2)
    await asyncio.sleep(1)
    assert not waiting.is_done()
    waiting.abort()
    assert tensor.tolist() == list(range(1000))


@needs_gpus(2)
async def test_over_nccl_a_death_or_a_freeze_costs_no_other_member(cluster):
    engines, ranks = cluster.engines(3, gpu=1), await cluster.ranks(1, gpu=0)
    await on_all(engines, LightEngine.communicators)  # Their imports are not on the clock.
    broadcast = broadcast_from(ranks, timeout=100)
    assert await send(broadcast, ranks, engines) == {}
    await ranks[0].handle.call(Rank.signal_during_send, engines[0].pid, SIGKILL)
    assert list(await send(broadcast, ranks, engines)) == ["engine 0"]
    # Small weights may all fit NCCL's buffers. The engine is then missed only at the end.
    await ranks[0].handle.call(Rank.signal_during_send, engines[1].pid, SIGSTOP)
    broadcast._timeout = 20
    assert list(await send(broadcast, ranks, engines[1:])) == ["engine 1"]
    engines[1].kill()

    await ranks[0].handle.call(Rank.signal_during_send, ranks[0].pid, SIGKILL)
    with pytest.raises(ActorDied, match="trainer 0"):
        await broadcast.send([engines[2].handle])
    ranks = await cluster.ranks(1, seed=1, gpu=0)
    assert await send(broadcast_from(ranks), ranks, engines[2:]) == {}
