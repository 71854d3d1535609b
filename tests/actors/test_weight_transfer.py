"""The transfer's protocol, between the real trainer and vLLM's own receiver.

NCCL needs GPUs, so queues stand in for its communicator, and threads for the actors.
"""

import asyncio
import queue
import threading
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from ray.exceptions import RayActorError

from actors.config import EngineConfig
from actors.engines.engine import Engine
from actors.model_files import ModelFiles
from actors.rpc.batching import RemoteError
from actors.rpc.handle import ActorDied, ClusterError, Handle
from actors.trainer.actor import Trainer
from actors.trainer.weight_sync import WeightTransfer
from tests.models import random_model
from tests.train.groups import sampled_group
from train.checksums import checksums
from train.config import AlgorithmConfig, TrainConfig

ON_GPUS = TrainConfig(gpus=1), EngineConfig(tensor_parallel=2)


def handle(name, actor):
    class RayActor:
        def __getattr__(self, method):
            call = getattr(actor, method)
            if asyncio.iscoroutinefunction(call):
                return SimpleNamespace(remote=call)
            return SimpleNamespace(remote=lambda *args: asyncio.to_thread(call, *args))

    return Handle(name, RayActor(), timeout=60)


class QueueGroup:
    """Hands out communicators as vLLM's `stateless_init_process_group` does."""

    def __init__(self):
        self.inboxes, self.joined = {}, set()

    def join(self, address, port, rank, world_size, device):
        assert rank not in self.inboxes and rank < world_size
        self.inboxes[rank] = queue.Queue()
        self.joined.add((address, port, world_size))

        def broadcast(tensor, src, stream):
            if rank == src:
                for receiver in range(1, world_size):
                    self.inboxes[receiver].put(tensor.clone())
            else:
                sent = self.inboxes[rank].get(timeout=60)
                assert (sent.dtype, sent.shape) == (tensor.dtype, tensor.shape)
                tensor.copy_(sent)

        return SimpleNamespace(broadcast=broadcast, disabled=False)


class TwoWorkers:
    def __init__(self):
        from vllm.distributed.weight_transfer.nccl_engine import NCCLWeightTransferEngine

        self.weights, self.workers = [{}, {}], []
        for rank, weights in enumerate(self.weights):
            parallel = SimpleNamespace(data_parallel_index=0, world_size=2, rank=rank)
            config = SimpleNamespace(parallel_config=parallel, model_config=None)
            model = SimpleNamespace(load_weights=weights.update)
            self.workers.append(NCCLWeightTransferEngine(None, config, torch.device("cpu"), model))

    def join_broadcast(self, settings):
        for worker in self.workers:
            worker.init_transfer_engine(worker.parse_init_info(settings))

    def receive_weights(self, version, announcement, probes):
        for worker in self.workers:
            worker.receive_weights(worker.parse_update_info(announcement))
        self.version = version


@pytest.fixture
def trainer(tmp_path):
    random_model(tied=True).save_pretrained(tmp_path)
    plan = SimpleNamespace(
        seed=0,
        takes_turns=False,
        model=ModelFiles({}),
        train=TrainConfig(lr=1e-3, lora_rank=2, threads=1),
        algorithm=AlgorithmConfig(),
        engine=EngineConfig(dtype="bfloat16"),
    )
    trainer = Trainer()
    with mock.patch("ray.util.get_node_ip_address", return_value="127.0.0.1"):
        trainer.start(plan, 0, trainer.rendezvous_endpoint(one_node=True))
        trainer.load_model(tmp_path)
        yield trainer
    trainer.close()


async def test_a_broadcast_gives_every_worker_of_every_engine_the_merged_weights(trainer):
    engines, group = [TwoWorkers(), TwoWorkers()], QueueGroup()
    handles = [handle(f"engine {index}", engine) for index, engine in enumerate(engines)]
    transfer = WeightTransfer([handle("trainer 0", trainer)], *ON_GPUS)
    first = random_model(tied=True)
    with (
        mock.patch(
            "vllm.distributed.weight_transfer.nccl_common.stateless_init_process_group", group.join
        ),
        mock.patch("torch.accelerator.current_device_index"),
        mock.patch("torch.cuda.current_stream"),
    ):
        await transfer.publish(handles)
        trainer.step([sampled_group(first, [1, 0])])
        await transfer.publish(handles)

    assert (sorted(group.inboxes), len(group.joined)) == ([0, 1, 2, 3, 4], 1)
    name = "model.layers.0.mlp.up_proj"
    layer = trainer._learner.model.get_submodule(name)
    merged = (layer.weight + layer.get_delta_weight("default")).bfloat16()
    assert not torch.equal(merged, layer.weight.bfloat16())
    for engine in engines:
        assert engine.version == 1
        for weights in engine.weights:
            assert list(weights) == list(first.state_dict())
            assert checksums(weights.items()) == trainer.sent_checksums()
            torch.testing.assert_close(weights[f"{name}.weight"], merged)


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
    rank = SimpleNamespace(begin_weights=lambda: 1, next_bucket=mock.Mock(side_effect=buckets))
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
    assert [path.read_bytes() for path in engine._buckets] == [b"first", b"second"]
    await engine.close()


async def test_a_broadcast_that_hangs_names_whom_it_waited_for():
    async def answers(*_):
        return "address", 1

    async def hangs(*_):
        await asyncio.Event().wait()

    sender = SimpleNamespace(free_address=answers, open_broadcast=hangs)
    engines = [
        handle(f"engine {index}", SimpleNamespace(join_broadcast=join))
        for index, join in enumerate([answers, hangs])
    ]
    train = TrainConfig(gpus=1, transfer_timeout=1)
    transfer = WeightTransfer([handle("trainer 0", sender)], train, ON_GPUS[1])
    with pytest.raises(ClusterError, match=r"trainer 0 in open_broadcast, engine 1 in join_broad"):
        await transfer.publish(engines)
    assert [engine.dead for engine in engines] == [False, True]


def test_nccl_is_refused_on_a_shared_gpu():
    with pytest.raises(ClusterError, match="whole GPUs"):
        WeightTransfer([], TrainConfig(weight_transfer="nccl", gpus=0.5), EngineConfig(gpus=0.5))
