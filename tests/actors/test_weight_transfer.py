"""The transfer in buckets, with threads for the actors. tests/actors/broadcast has NCCL's."""

import asyncio
import threading
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from ray.exceptions import RayActorError

from actors.config import EngineConfig
from actors.engines.engine import Engine
from actors.rpc.batching import RemoteError
from actors.rpc.handle import ActorDied, ClusterError, Handle
from actors.trainer.weight_sync import WeightTransfer
from train.config import TrainConfig


def handle(name, actor):
    class RayActor:
        def __getattr__(self, method):
            call = getattr(actor, method)
            if asyncio.iscoroutinefunction(call):
                return SimpleNamespace(remote=call)
            return SimpleNamespace(remote=lambda *args: asyncio.to_thread(call, *args))

    return Handle(name, RayActor(), timeout=60)


async def test_an_engine_that_hangs_is_given_up_at_the_deadline():
    async def answers(*_):
        return None

    async def hangs(*_):
        await asyncio.Event().wait()

    rank = handle("trainer 0", SimpleNamespace(begin_weights=answers, next_bucket=answers))
    engines = [
        handle(f"engine {index}", SimpleNamespace(load_weights=load))
        for index, load in enumerate([answers, hangs])
    ]
    transfer = WeightTransfer([rank], TrainConfig(transfer_timeout=2), EngineConfig())
    (error,) = (await transfer.publish(engines)).values()
    assert str(error) == "engine 1 did not answer load_weights in 2 s"
    assert [engine.dead for engine in engines] == [False, True]


@pytest.mark.parametrize("trainer_answers", [True, False])
async def test_a_failure_to_stage_costs_the_engine_only_if_the_trainer_lives(trainer_answers):
    buckets = [b"weights", None] if trainer_answers else [b"weights", RayActorError()]
    rank = SimpleNamespace(begin_weights=lambda *_: 1, next_bucket=mock.Mock(side_effect=buckets))
    stage = mock.Mock(side_effect=RemoteError.wrap(OSError("no bucket")))
    engine = handle("engine 0", SimpleNamespace(stage_weights=stage))
    transfer = WeightTransfer([handle("trainer 0", rank)], TrainConfig(), EngineConfig())
    with nullcontext() if trainer_answers else pytest.raises(ActorDied, match="trainer 0"):
        assert list(await transfer.publish([engine])) == [engine]
    assert engine.dead == trainer_answers


async def test_a_slow_write_of_an_abandoned_transfer_does_not_undo_the_next():
    engine, disk_is_free, write = Engine(), threading.Event(), Path.write_bytes

    def slow_write(path, bucket):
        if bucket == b"abandoned":
            disk_is_free.wait()
        write(path, bucket)

    async def next_transfer():
        for index, bucket in enumerate([b"first", b"second"]):
            await engine.stage_weights(index, bucket)

    with mock.patch.object(Path, "write_bytes", slow_write):
        stages = [engine.stage_weights(0, b"abandoned"), next_transfer()]
        tasks = list(map(asyncio.create_task, stages))
        await asyncio.wait(tasks, timeout=0.2)  # Lets the next one overtake, if it can.
        disk_is_free.set()
        await asyncio.gather(*tasks)
    assert [path.read_bytes() for path in engine._staging.buckets] == [b"first", b"second"]
    await engine.close()


def test_nccl_is_refused_on_a_shared_gpu():
    with pytest.raises(ClusterError, match="whole GPUs"):
        WeightTransfer([], TrainConfig(weight_transfer="nccl", gpus=0.5), EngineConfig(gpus=0.5))
