"""A real trainer syncs real engines, some of which fail to take what they are sent."""

import asyncio
import os
from contextlib import asynccontextmanager
from types import SimpleNamespace
from unittest import mock

import psutil
import pytest
import torch
from safetensors.torch import load_file, save_file

from actors.config import ClusterConfig, EngineConfig
from actors.engines.engine import PROBE_PROMPT, Engine
from actors.engines.transformers_backend import TransformersBackend
from actors.engines.vllm_backend import joined_shards
from actors.model_files import ModelFiles
from actors.trainer.actor import Trainer
from actors.trainer.checksum_audit import ChecksumAudit
from actors.trainer.gap_causes import likely_cause
from actors.trainer.weight_proof import WeightProof, WrongWeights
from actors.trainer.weight_sync import WeightTransfer
from benchmarks.fault_rig import TITLES, with_command
from rollout.errors import RunError
from rollout.jobs.fresh_tokens import FreshTokenCheck
from tests.actors.fakes import handle_of
from tests.models import random_model
from tests.train.groups import sampled_group
from train.checksums import checksum, checksums
from train.config import AlgorithmConfig, TrainConfig

V_PROJ = "model.layers.1.self_attn.v_proj.weight"


class Opaque:
    """A plugin with the required methods alone, so that its weights cannot be read."""

    def __init__(self, *args):
        inner = TransformersBackend(*args)
        self.sample, self.interrupt = inner.sample, inner.interrupt
        self.load, self.close = inner.load, inner.close


class Scripted(Opaque):
    def __init__(self, *args):
        super().__init__(*args)
        self.sample = mock.AsyncMock(side_effect=ValueError("an unknown prompt"))


def plan_of(train=None, trains=True, **engine):
    engine = {"backend": "transformers", "dtype": "float32", "gpus": 0, "threads": 1} | engine
    return SimpleNamespace(
        seed=0,
        takes_turns=False,
        trains=trains,
        supervised=False,
        teacher=None,
        cluster=ClusterConfig(),
        model=ModelFiles({}),
        train=TrainConfig(**{"lr": 1e-6, "warmup_steps": 0, "threads": 1} | (train or {})),
        algorithm=AlgorithmConfig(),
        engine=EngineConfig(context_length=64, **engine),
    )


class Pair:
    def __init__(self, plan, trainer, engine):
        async def gaps(replies):
            return trainer.logprob_gaps(PROBE_PROMPT, replies)

        self.trainer, self.backend, self.handle = trainer, engine._backend, handle_of("e", engine)
        self.proof = WeightProof(plan, gaps)
        ranks = [handle_of("trainer 0", trainer)]
        self._transfer = WeightTransfer(ranks, plan.train, plan.engine, self.proof)
        self._load, self._last = self.backend.load, {}

    def step(self):
        return self.trainer.step([sampled_group(self.trainer._learner.model, [1, 0])])

    async def sync(self, ignores=lambda name: False, omits=()):
        """Returns the fault that the proof finds. Ignored weights keep their last values."""

        async def load(buckets):
            (path,) = buckets
            new = {name: w.clone() for name, w in load_file(path).items() if name not in omits}
            self._last = {name: self._last[name] if ignores(name) else new[name] for name in new}
            save_file(self._last, path)
            await self._load(buckets)

        with mock.patch.object(self.backend, "load", load), mock.patch("ray.put", lambda x: x):
            return (await self._transfer.publish([self.handle])).get(self.handle)


@asynccontextmanager
async def paired(folder, plan, **shape):
    random_model(tied=True, **shape).save_pretrained(folder)
    trainer, engine = Trainer(), Engine()
    trainer.start(plan, 0, trainer.rendezvous_endpoint(one_node=True))
    trainer.load_model(folder)
    (folder / "model.safetensors").unlink()
    with mock.patch.dict(os.environ, VLLM_WORKER_MULTIPROC_METHOD="spawn"):
        await engine.start(plan.engine, ModelFiles.pack(folder), seed=0)
    try:
        yield Pair(plan, trainer, engine)
    finally:
        await engine.close()
        trainer.close()


async def assert_catches_stale_weights(pair, part):
    for _ in range(2):
        assert await pair.sync() is None
        assert pair.proof.metrics["weights/verified_share"] == 1
        pair.step()
    fault = await pair.sync(ignores=lambda name: name == V_PROJ)
    assert str(fault) == f"e did not load the weights of step 2: it holds other values in {part}"
    assert await pair.sync() is None
    pair.step()
    assert "more" in str(await pair.sync(ignores=lambda name: True))


@pytest.mark.parametrize("served", ["float32", "bfloat16", "float16"])
@pytest.mark.parametrize("trained", ["float32", "bfloat16"])
async def test_one_ignored_weight_of_a_small_update_is_named(tmp_path, trained, served):
    async with paired(tmp_path, plan_of({"dtype": trained}, dtype=served)) as pair:
        await assert_catches_stale_weights(pair, V_PROJ)


async def test_vllm_proves_its_fused_and_packed_weights_and_pings_its_core(tmp_path, caplog):
    # Wide enough for its CPU kernels to take the weights out of their tensors.
    async with paired(tmp_path, plan_of(backend="vllm"), hidden_size=576) as pair:
        omitted = "model.layers.0.self_attn.q_norm.weight"
        await pair.sync(omits=[omitted])
        assert f"weights were not loaded from checkpoint: {{'{omitted}'}}" in caplog.text
        assert "Rotary" not in caplog.text
        caplog.clear()
        await assert_catches_stale_weights(pair, "model.layers.1.self_attn")
        assert caplog.text == ""

        (core,) = with_command(psutil.Process().children(), lambda text: TITLES["vllm"] in text)
        core.suspend()
        ping = asyncio.create_task(pair.handle.call(Engine.ping))
        answered, _ = await asyncio.wait([ping], timeout=0.5)
        core.resume()
        assert (answered, await ping) == (set(), None)


@pytest.mark.parametrize(("lr", "ignored"), [(1e-6, ""), (1e-4, V_PROJ)])
async def test_a_plugin_whose_weights_cannot_be_read_is_caught_by_its_logprobs(
    tmp_path, lr, ignored
):
    async with paired(tmp_path, plan_of({"lr": lr}, plugin=f"{__name__}:Opaque")) as pair:
        for _ in range(3):
            assert await pair.sync() is None
            pair.step()
        assert pair.proof.metrics["weights/verified_share"] == 0
        assert pair.proof.metrics["logprob/probe_gap"] < 1e-5
        fault = await pair.sync(ignores=lambda name: ignored in name)
    assert isinstance(fault, WrongWeights)
    assert "weights of step 3" in str(fault) and "Opaque probably keeps old weights" in str(fault)


async def test_an_unlucky_probe_is_overruled_and_a_death_in_the_long_one_is_no_verdict(tmp_path):
    async with paired(tmp_path, plan_of()) as pair:
        with mock.patch.object(pair.proof, "_gaps", mock.AsyncMock(side_effect=[[9.0], [0.0]])):
            assert await pair.sync() is None

        async def kill(replies):
            pair.handle.ray_actor.killed = True
            return [9.0]

        with mock.patch.object(pair.proof, "_gaps", kill):
            assert str(await pair.sync()) == "e died during sample"


async def test_a_plugin_that_cannot_be_probed_is_named_once_and_keeps_serving(tmp_path, caplog):
    async with paired(tmp_path, plan_of(plugin=f"{__name__}:Scripted")) as pair:
        assert [await pair.sync(), await pair.sync()] == [None, None]
        assert pair.backend.sample.await_count == 1
    assert caplog.text.count("e: it cannot be probed (ValueError('an unknown prompt'))") == 1


@pytest.mark.parametrize(
    ("settings", "probes"),
    [
        ({"plugin": "a:B"}, True),
        ({"trains": False}, True),
        ({"plugin": "a:B", "trains": False}, False),
        ({"plugin": "a:B", "train": {"max_logprob_gap": 1e6}}, False),
    ],
)
def test_made_up_logprobs_are_not_probed(settings, probes):
    assert WeightProof(plan_of(**settings), None).probes == probes


@pytest.mark.parametrize("lora_rank", [None, 4])
async def test_an_engine_gets_no_update_that_the_trainers_passes_round_away(tmp_path, lora_rank):
    train = {"dtype": "bfloat16", "lr": 2e-5, "lora_rank": lora_rank}
    async with paired(tmp_path, plan_of(train)) as pair:
        pair.step()
        assert await pair.sync() is None
        layer = pair.trainer._learner.model.get_submodule(V_PROJ.removesuffix(".weight"))
        change = layer.get_delta_weight("default") if lora_rank else 0
        held = pair.backend._model.get_parameter(V_PROJ)
        assert torch.equal(held, layer.weight.bfloat16().float() + change)


async def test_the_trainer_steps_on_the_weights_that_a_bfloat16_engine_has(tmp_path):
    async with paired(tmp_path, plan_of(dtype="bfloat16")) as pair:
        await pair.sync()
        served = random_model(tied=True)
        served.load_state_dict(pair.backend._model.state_dict())
        assert pair.trainer.step([sampled_group(served, [1, 0])])["logprob/mismatch_max"] < 1e-4


async def test_an_engine_ends_with_its_back_ends_process(tmp_path):
    async with paired(tmp_path, plan_of()) as pair:
        pair.backend.has_died = lambda: True
        with mock.patch("os._exit") as end:
            await pair.handle.call(Engine.status)
    end.assert_called_once_with(1)


def test_checksums_survive_fusing_sharding_and_replication():
    q, k, norm = torch.randn(3, 8, 4, generator=torch.manual_seed(0)).bfloat16()
    sent = checksums({"a.q.weight": q, "a.k.weight": k, "a.norm.weight": norm}.items())
    shards = [
        checksums({"a.qk.weight": torch.cat([*halves, q - q]).T, "a.norm.weight": norm}.items())
        for halves in zip(q.chunk(2), k.chunk(2), strict=True)
    ]
    audit = ChecksumAudit()
    assert audit.stale_parts(sent, joined_shards(shards), None) == []
    assert audit.verified_share == 1
    assert checksum(q.to(torch.float8_e4m3fn)) is None


def test_a_weight_that_an_engine_transforms_passes_unless_it_was_never_loaded():
    sent, blank = {"folded": 1, "quantised": 2, "skipped": 3}, {"folded": 7, "skipped": 9}
    audit, held = ChecksumAudit(), {"folded": 8, "quantised": None, "skipped": 9}
    assert audit.stale_parts(sent, held, blank) == ["skipped"]
    assert audit.verified_share == 0


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"backend": "vllm"}, "Rounding cannot explain it: vllm probably kept"),
        ({"train": {"dtype": "bfloat16"}}, "rounding (train.dtype=bfloat16)"),
        ({"vllm": {"quantization": "fp8"}}, "rounding (engine.vllm.quantization=fp8)"),
        (
            {"train": {"lora_rank": 4, "lora_sync": "merged"}, "dtype": "bfloat16"},
            "Merging the adapter into bfloat16",
        ),
        ({"backend": "tinker"}, "engine=tinker"),
    ],
)
def test_the_diagnosis_follows_the_settings(settings, cause):
    assert cause in likely_cause(plan_of(**settings), agreed_before=True)


def test_fresh_tokens_are_judged_at_any_staleness_once_there_are_enough():
    check, step = FreshTokenCheck(plan_of()), {"staleness/max": 2, "logprob/mismatch_mean": 5.0}
    check.observe(step | {"logprob/fresh_tokens": 0})
    check.observe(step | {"logprob/fresh_tokens": 900, "logprob/fresh_mismatch_mean": 0.1})
    few = step | {"logprob/fresh_tokens": 40, "logprob/fresh_mismatch_mean": 0.3}
    check.observe(few)
    with pytest.raises(RunError, match=r"differ by 0\.3 on average"):
        check.observe(few)


@pytest.mark.parametrize("gap", [0.21, float("nan")])
def test_a_batch_that_is_all_fresh_is_judged_however_small(gap):
    with pytest.raises(RunError, match="computes this model wrongly"):
        FreshTokenCheck(plan_of()).observe({"staleness/max": 0, "logprob/mismatch_mean": gap})
