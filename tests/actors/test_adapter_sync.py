"""A real trainer syncs only its adapter to real engines, in bfloat16."""

import asyncio
import os
import random
from contextlib import asynccontextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

from actors.config import ClusterConfig, EngineConfig
from actors.engines.backend import Sampling
from actors.engines.duties import Duties
from actors.engines.engine import Engine
from actors.model_files import ModelFiles
from actors.plan import Plan
from actors.trainer.actor import Trainer
from actors.trainer.gap_causes import warn_of_merging
from actors.trainer.weight_proof import WeightProof
from actors.trainer.weight_sync import WeightTransfer
from parsers.masks import NOT_SAMPLED
from sandboxes.config import SandboxConfig
from tests.actors.fakes import handle_of
from tests.models import needs_gpus, random_model
from train.config import AlgorithmConfig, TrainConfig
from train.lora import adapted_layers, add_adapter

PROMPTS = [random.Random(seed).choices(range(20, 128), k=4) for seed in range(12)]
REWARDS = np.resize([1.0, -1.0], len(PROMPTS))
NEXT_TOKEN = Sampling(1, temperature=0)
V_PROJ = "model.layers.1.self_attn.v_proj"


def plan_of(files, colocate=False, train=None, **engine):
    on_cpu = {"gpus": 0, "threads": 1, "dtype": "bfloat16"}
    rates = {"lr": 3e-6, "warmup_steps": 0, "lora_rank": 32}
    return Plan(
        *("run", 0, ClusterConfig(colocate=colocate)),
        EngineConfig(**on_cpu | {"context_length": 64} | engine),
        SandboxConfig(),
        TrainConfig(**on_cpu | rates | (train or {})),
        *(AlgorithmConfig(), files, {}, "", ()),
    )


class Synced:
    def __init__(self, plan, trainer):
        self.plan, self.trainer, self.engines = plan, trainer, []
        self.proof = WeightProof(plan, None)
        self.proof.probes = False
        ranks = [handle_of("trainer 0", trainer)]
        self._transfer = WeightTransfer(ranks, plan.train, plan.engine, self.proof, Duties.of(plan))

    async def add_engine(self):
        plan, engine = self.plan, Engine()
        self.engines.append(handle_of("e", engine))
        with mock.patch.dict(os.environ, VLLM_WORKER_MULTIPROC_METHOD="spawn"):
            await engine.start(plan.engine, plan.model, 0, duties=Duties.of(plan))
        return engine

    async def sync(self):
        with mock.patch("ray.put", lambda value: value):
            return [str(fault) for fault in (await self._transfer.publish(self.engines)).values()]

    def step(self, replies):
        """Makes every other reply likelier, and the rest less so."""
        rows = [prompt + reply.token_ids for prompt, reply in zip(PROMPTS, replies, strict=True)]
        group = {
            "tokens": rows,
            "masks": [[NOT_SAMPLED] * (len(row) - 1) + row[-1:] for row in rows],
            "inference_logprobs": [[1.0] * len(PROMPTS[0]) + reply.logprobs for reply in replies],
            "scores": REWARDS.tolist(),
        }
        self.trainer.step([group])

    def logprobs(self, replies):
        zeroed = (replace(reply, logprobs=[0.0]) for reply in replies)
        pairs = zip(PROMPTS, zeroed, strict=True)
        return -np.array([self.trainer.logprob_gaps(prompt, [reply])[0] for prompt, reply in pairs])


@asynccontextmanager
async def synced(folder, **settings):
    shape = {"hidden_size": 256, "intermediate_size": 512, "vocab_size": 2**14}
    model = random_model("llama", **shape)
    for weight in (weight for weight in model.parameters() if weight.ndim == 2):
        weight.data /= 5  # As large as a pretrained model's.
    model.bfloat16().save_pretrained(folder)
    plan = plan_of(ModelFiles({"config.json": (folder / "config.json").read_bytes()}), **settings)
    run = Synced(plan, Trainer())
    run.trainer.start(plan, 0, run.trainer.rendezvous_endpoint(one_node=True))
    run.trainer.load_model(folder)
    try:
        yield run, await run.add_engine()
    finally:
        await asyncio.gather(*(engine.call(Engine.close) for engine in run.engines))
        run.trainer.close()


async def next_tokens(engine):
    return [await engine.sample(prompt, NEXT_TOKEN) for prompt in PROMPTS]


async def share_of_a_step_that_arrives(run, engine, between=None):
    """How far the engine's logprobs move towards the rewards, over how far the trainer's do."""
    before = await next_tokens(engine)
    own = run.logprobs(before)
    await (between or asyncio.sleep(0))
    run.step(before)
    assert await run.sync() == []
    after = await next_tokens(engine)
    same = np.array([a.token_ids == b.token_ids for a, b in zip(before, after, strict=True)])
    rises = np.array([b.logprobs[0] - a.logprobs[0] for a, b in zip(before, after, strict=True)])
    return (REWARDS * rises)[same].mean() / (REWARDS * (run.logprobs(before) - own))[same].mean()


async def assert_follows_the_trainer(run, engine, between=None):
    assert await run.sync() == []
    whole = run.proof.metrics["weights/bytes"]
    assert await share_of_a_step_that_arrives(run, engine, between) == pytest.approx(1, abs=0.35)
    assert run.proof.metrics["weights/bytes"] < 0.05 * whole
    assert run.proof.metrics["weights/verified_share"] == 1


async def assert_catches_a_stale_adapter(run, engine, part):
    load = engine._backend.load_adapter

    async def without_an_update(path):
        weights = {name: weight.clone() for name, weight in load_file(path).items()}
        weights[f"{V_PROJ}.lora_B.weight"].zero_()
        save_file(weights, path)
        return await load(path)

    with mock.patch.object(engine._backend, "load_adapter", without_an_update):
        (fault,) = await run.sync()
    assert fault.endswith(f"it holds other values in adapter.{part}")


async def test_vllms_logprobs_move_with_the_trainers_after_one_small_step(tmp_path):
    async with synced(tmp_path, colocate=True) as (run, engine):
        await engine.sleep()
        await assert_follows_the_trainer(run, engine, between=engine.sleep())
        await assert_catches_a_stale_adapter(run, engine, "model.layers.1.self_attn")

        head = {f"model.norm.up_proj.lora_{part}.weight": torch.ones(4, 4) for part in "AB"}
        save_file(head, path := tmp_path / "adapter_model.safetensors")
        with pytest.raises(Exception, match=r"cannot adapt model\.norm\.up_proj"):
            await engine._backend.load_adapter(path)


@needs_gpus(1)
async def test_vllm_on_a_gpu_sleeps_and_wakes_with_a_new_adapter(tmp_path):
    async with synced(tmp_path, colocate=True, gpus=1) as (run, engine):
        awake = torch.cuda.mem_get_info()[0]
        await engine.sleep()
        assert torch.cuda.mem_get_info()[0] - awake > 0.6 * torch.cuda.mem_get_info()[1]
        await assert_follows_the_trainer(run, engine, between=engine.sleep())


async def test_an_engine_that_joins_later_gets_the_base_and_the_others_do_not(tmp_path):
    async with synced(tmp_path, backend="transformers") as (run, engine):
        await assert_follows_the_trainer(run, engine)
        late = await run.add_engine()
        with mock.patch.object(engine._backend, "load", side_effect=AssertionError):
            assert await run.sync() == []
        assert run.proof.metrics["weights/verified_share"] == 1
        assert await next_tokens(late) == await next_tokens(engine)


async def test_merging_loses_most_of_that_step(tmp_path):
    merged = {"backend": "transformers", "train": {"lora_sync": "merged"}}
    async with synced(tmp_path, **merged) as (run, engine):
        assert await run.sync() == []
        assert await share_of_a_step_that_arrives(run, engine) < 0.5


@pytest.mark.parametrize(
    ("model_type", "settings", "warning"),
    [
        ("qwen3", {}, ""),
        ("gpt2", {}, "not known to be exact for gpt2"),
        ("gpt2", {"dtype": "float32"}, ""),
        ("gpt2", {"train": {"lora_sync": "merged"}}, ""),
        ("qwen3", {"train": {"lora_rank": 1024}}, "no adapter of a rank over 512"),
        ("qwen3", {"plugin": "a:B"}, "an engine.plugin"),
    ],
)
def test_a_run_that_has_to_merge_into_16_bits_is_warned(caplog, model_type, settings, warning):
    files = ModelFiles({"config.json": f'{{"model_type": "{model_type}"}}'.encode()})
    warn_of_merging(plan_of(files, **settings))
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


def test_a_mixture_of_gemma_4_gets_merged_weights():
    files = ModelFiles({"config.json": b'{"model_type": "gemma4_text", "enable_moe_block": true}'})
    assert Duties.of(plan_of(files)).adapter_rank is None


@pytest.mark.parametrize(
    ("duties", "lack"),
    [(Duties(takes_turns=True), "needs sleep"), (Duties(adapter_rank=4), "needs load_adapter")],
)
async def test_a_plugin_that_lacks_a_duty_is_refused(tmp_path, duties, lack):
    random_model().config.save_pretrained(tmp_path)
    config = EngineConfig(plugin="tests.actors.test_weight_proof:Opaque", threads=1)
    with pytest.raises(TypeError, match=lack):
        await Engine().start(config, ModelFiles.pack(tmp_path), 0, duties=duties)


@pytest.mark.parametrize("architecture", ["qwen2", "gpt2"])
def test_a_change_far_below_bfloat16s_rounding_survives_on_average(architecture):
    model = random_model(architecture)
    add_adapter(model, TrainConfig(lora_rank=32))
    layer = next(iter(adapted_layers(model).values()))
    torch.nn.init.normal_(layer.base_layer.bias, std=0.1)
    inputs = torch.randn(2048, 64)

    @torch.no_grad()
    def outputs():
        with torch.autocast("cpu", torch.bfloat16):
            rounded = layer(inputs)
        return torch.stack([layer(inputs), rounded.float()]).flatten(1)

    before = outputs()
    torch.nn.init.normal_(layer.lora_B["default"].weight, std=5e-5)
    exact, rounded = outputs() - before
    assert torch.allclose(*before, atol=0.05)
    assert (rounded @ exact / (exact @ exact)).item() == pytest.approx(1, abs=0.1)
