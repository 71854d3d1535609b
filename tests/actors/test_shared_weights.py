"""A real trainer syncs real engines through its memory, and as Ray objects where it must."""

import errno
import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import safetensors.torch
import torch

from actors.engines.duties import Duties
from actors.engines.engine import Engine
from actors.engines.staging import SharedFile
from actors.engines.transformers_backend import TransformersBackend
from actors.model_files import ModelFiles
from actors.rpc.handle import ActorDied
from actors.trainer import outgoing, shared_buckets
from actors.trainer.actor import Trainer
from actors.trainer.shared_buckets import SharedBuckets
from actors.trainer.weight_proof import WeightProof
from actors.trainer.weight_sync import WeightTransfer
from tests.actors.fakes import handle_of
from tests.actors.test_weight_proof import plan_of
from tests.models import random_model
from train.weights import as_safetensors, in_buckets, named_weights


class KeepsItsFiles(TransformersBackend):
    """A plugin whose weights are its files' pages."""

    async def load(self, buckets):
        for path in buckets:
            weights = safetensors.torch.load_file(path)
            self._model.load_state_dict(weights, strict=False, assign=True)


def open_files():
    names = set()
    for link in Path("/proc/self/fd").iterdir():
        with suppress(FileNotFoundError):
            names.add(os.readlink(link))
    return {name for name in names if name.startswith("/memfd:weights-")}


class Run:
    def __init__(self, folder, put):
        self._folder, self.put, self._earlier = folder, put, open_files()
        self.trainer, self.engines = Trainer(), []
        self.rank = handle_of("trainer 0", self.trainer)

    def start(self, **train):
        random_model(tied=True).save_pretrained(self._folder)
        plan = plan_of(train)
        self._duties = Duties(adapter_rank=plan.train.lora_rank)
        self.trainer.start(plan, 0, self.trainer.rendezvous_endpoint(one_node=True))
        self.trainer.load_model(self._folder)
        proof = WeightProof(plan, None)
        proof.probes = False
        self._transfer = WeightTransfer([self.rank], plan.train, plan.engine, proof, self._duties)

    async def add_engine(self, node="a", **settings):
        engine = Engine()
        files = ModelFiles({"config.json": (self._folder / "config.json").read_bytes()})
        await engine.start(plan_of(**settings).engine, files, 0, duties=self._duties)
        self.engines.append(handle_of(f"engine {len(self.engines)}", engine))
        self.engines[-1].node = node
        return engine

    def change_weights(self):
        for weight in self.trainer._learner.model.parameters():
            weight.data += 0.01

    async def sync(self, **options):
        """Of new weights. Returns the names of the engines that failed."""
        self.change_weights()
        self.put.reset_mock()
        live = [engine for engine in self.engines if not engine.dead]
        return [engine.name for engine in await self._transfer.publish(live, **options)]

    def reached(self, engine):
        held = engine._backend._model.state_dict()
        sent = named_weights(self.trainer._learner.model, torch.float32)
        return all(torch.equal(held[name], weight) for name, weight in sent)

    @property
    def files(self):
        return open_files() - self._earlier


@pytest.fixture
async def run(tmp_path, monkeypatch):
    monkeypatch.setattr("ray.put", put := mock.Mock(side_effect=lambda value: value))
    monkeypatch.setattr(outgoing, "in_buckets", partial(in_buckets, bucket_bytes=100_000))
    yield (run := Run(tmp_path, put))
    for engine in run.engines:
        await engine.ray_actor.actor.close()
    run.trainer.end_sharing(reuses=False)
    run.trainer.close()
    assert not run.files


async def test_engines_of_the_node_read_the_same_pages_at_every_sync(run, caplog):
    run.start()
    engines = [await run.add_engine() for _ in range(2)]
    assert await run.sync(to_all=False) == [] and not run.files
    assert await run.sync() == [] and len(files := run.files) > 1
    assert await run.sync() == [] and run.files == files
    assert all(map(run.reached, engines))
    assert not run.put.called and "Ray objects" not in caplog.text


async def test_an_engine_of_another_node_gets_objects(run, caplog):
    run.start()
    engines = [await run.add_engine(node) for node in "ab"]
    assert await run.sync() == [] and all(map(run.reached, engines))
    assert run.put.call_count == len(run.files) and "Ray objects" not in caplog.text
    run.engines[0].mark_dead()
    assert await run.sync() == [] and run.reached(engines[1]) and not run.files


async def test_objects_can_be_asked_for(run):
    run.start(weight_transfer="objects")
    engine = await run.add_engine()
    assert await run.sync() == [] and run.reached(engine) and not run.files


async def test_a_base_under_an_adapter_is_not_kept(run):
    run.start(lora_rank=4)
    await run.add_engine()
    assert await run.sync() == []
    assert run.put.call_count == 1 and not run.files


def fails_after_one(function):
    errors = iter([None])

    def failing(*arguments):
        if error := next(errors, OSError(errno.ENOMEM, "Cannot allocate memory")):
            raise error
        return function(*arguments)

    return failing


@pytest.mark.parametrize(
    ("owner", "name", "stand_in", "cause"),
    [
        (shared_buckets, "free_memory", lambda: 100_000, "over 25% of the 0.0 GB"),
        (os, "posix_fallocate", fails_after_one(os.posix_fallocate), "Cannot allocate memory"),
        (SharedFile, "open", fails_after_one(SharedFile.open), "engine 0 cannot read the trainer"),
    ],
)
async def test_without_shared_memory_objects_go_and_the_log_says_why_once(
    run, caplog, owner, name, stand_in, cause
):
    run.start()
    engine = await run.add_engine()
    with mock.patch.object(owner, name, stand_in):
        for _ in range(2):
            assert await run.sync() == [] and run.reached(engine) and run.put.called
    assert caplog.text.count("Weights go as Ray objects") == 1 and cause in caplog.text
    assert await run.sync() == [] and run.reached(engine) and not run.put.called


async def test_a_plugin_may_keep_its_files(run):
    run.start()
    engine = await run.add_engine(plugin=f"{__name__}:KeepsItsFiles")
    await run.sync()
    before = {name: w.clone() for name, w in engine._backend._model.state_dict().items()}

    async def still_has_its_weights():
        torch.testing.assert_close(engine._backend._model.state_dict(), before, rtol=0, atol=0)

    assert await run.sync(when_staged=still_has_its_weights) == [] and run.reached(engine)


@pytest.mark.parametrize("cut_short", [False, True])
async def test_what_an_abandoned_engine_may_still_read_is_not_written_over(run, cut_short):
    run.start()
    late = await run.add_engine()

    async def give_up():
        run.engines[0].ray_actor.killed = True
        if cut_short:
            raise TimeoutError

    with suppress(TimeoutError):
        assert await run.sync(when_staged=give_up) == ["engine 0"]
    staged = [path.read_bytes() for path in late._staging.buckets]
    run.engines[0].mark_dead()
    engine = await run.add_engine()
    assert await run.sync() == await run.sync() == [] and run.reached(engine)
    assert staged and [path.read_bytes() for path in late._staging.buckets] == staged


async def test_a_rank_that_dies_before_its_bucket_is_opened_costs_no_engine(run, caplog):
    run.start()
    engine = await run.add_engine()
    stage = engine.stage_shared

    async def after_the_death(*arguments):
        run.trainer.end_sharing(reuses=False)
        run.rank.ray_actor.killed = True
        return await stage(*arguments)

    with mock.patch.object(engine, "stage_shared", after_the_death), pytest.raises(ActorDied):
        await run.sync()
    assert not run.engines[0].dead and "Ray objects" not in caplog.text


def test_a_path_that_leads_to_another_file_is_not_opened(tmp_path):
    with (tmp_path / "other").open("w") as other, pytest.raises(OSError, match="another process"):
        SharedFile(f"/proc/self/fd/{other.fileno()}", "weights-1").open()


def test_the_library_reads_buckets_of_any_types_and_shapes():
    matrix = torch.randn(3, 5)
    bucket = {"flags": torch.tensor([True, False, True]), "odd": matrix.bfloat16()}
    bucket |= {"tied": matrix, "again": matrix, "turned": matrix.T, "column": matrix[:1, 0]}
    bucket |= {"scalar": torch.tensor(7), "empty": torch.zeros(0, 4), "é": matrix.double()}
    shared = SharedBuckets()
    for sent in ({"smaller": matrix}, bucket):
        shared.begin(0)
        found = safetensors.torch.load_file(shared.add(sent).path)
        assert shared.last() == as_safetensors(sent)
        shared.end(reuses=sent is not bucket)
        torch.testing.assert_close(found, sent, rtol=0, atol=0)
