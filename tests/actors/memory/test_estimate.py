"""The estimate, against the real learner's peak and against sizes worked out by hand."""

from dataclasses import replace

import pytest

from actors.config import EngineConfig
from actors.conformance.families import FAMILIES, describe
from actors.engines.vllm_settings import engine_arguments
from actors.memory.budgets import disk_budget
from actors.memory.engine import engine_share, engine_weights, sequence_cache
from actors.memory.hardware import GB
from actors.memory.shape import shape_of
from actors.memory.trainer import trainer_peak
from actors.plan import OwnWeights
from benchmarks.memory_plan import AS_ON_A_GPU, TOLERANCE
from benchmarks.model_shapes import SHAPES
from benchmarks.peak_memory import fake_peak, step_peak
from tests.actors.memory.plans import fit_of, plan_for
from tests.models import random_model
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.loss import Objective
from train.pretrained.description import settings_of


@pytest.mark.parametrize(
    "model, tokens, settings, kl_coef",
    [
        ("Qwen3-1.7B", 2048, {"offload_optimizer": True}, 0.1),
        ("Qwen3-4B", 16_384, {"lora_rank": 32}, 0),
        ("Qwen3-30B-A3B", 16_384, {"ranks": 8, "sequence_parallel": 2}, 0),
    ],
)
def test_three_layers_of_real_width_peak_as_estimated(model, tokens, settings, kl_coef):
    sizes = SHAPES[model] | {"num_hidden_layers": 3}
    config = TrainConfig(**AS_ON_A_GPU, **settings, micro_batch_tokens=tokens)
    estimate = sum(trainer_peak(shape_of(sizes), config, tokens, bool(kl_coef)).values())
    assert estimate == pytest.approx(fake_peak(sizes, config, tokens, kl_coef), rel=TOLERANCE)


def test_real_tensors_peak_as_estimated():
    model = random_model(vocab_size=2048, hidden_size=128, intermediate_size=512)
    config, shape = TrainConfig(micro_batch_tokens=500), shape_of(settings_of(model.config))
    peak = step_peak(Learner(model, config, Objective(AlgorithmConfig())), 500)
    assert sum(trainer_peak(shape, config, 500).values()) == pytest.approx(peak, rel=TOLERANCE)


@pytest.mark.parametrize(
    "family, tensor_parallel, values",
    [
        ("Llama 3", 2, 32 * 32_768 * 2 * 4 * 128),
        ("Qwen2.5", 8, 32 * 32_768 * 2 * 128),  # Its two heads are copied to further GPUs.
        ("GLM-4.7-Flash", 2, 47 * 32_768 * (512 + 64)),  # Each GPU has the whole latent.
        ("Gemma 3, text", 1, (4 * 32_768 + 22 * (4096 + 8192)) * 2 * 4 * 256),
        ("Qwen3.5, text", 1, 8 * 32_768 * 2 * 4 * 256 + 24 * 2 * 32 * 128 * 128),
    ],
)
def test_the_cache_follows_each_layers_kind(family, tensor_parallel, values):
    engine = EngineConfig(context_length=32_768, tensor_parallel=tensor_parallel)
    assert sequence_cache(shape_of(describe(family).text_settings), engine) == 2 * values


@pytest.mark.extended
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_has_a_shape(family):
    shape = shape_of(describe(family).text_settings)
    assert sequence_cache(shape, EngineConfig(context_length=1)) > 0
    assert all(layer.experts_chosen for layer in shape.layers if layer.expert_width)


def test_an_engine_holds_a_tied_head_twice_and_quantised_layers_packed():
    shape = shape_of(SHAPES["Qwen3-4B"])
    assert shape.parameters == 4_022_468_096
    assert engine_weights(shape, EngineConfig()) == 2 * (4_022_468_096 + 151_936 * 2560)
    assert engine_weights(shape, EngineConfig(vllm={"quantization": "fp8"})) < 5.3 * GB

    settings = describe("gpt-oss").text_settings
    fit = fit_of("1x80", "", trains=False, settings=settings)
    packed = replace(fit._asked, own_weights=OwnWeights("", "", is_quantised=True))
    assert not fit.sized.fits
    assert fit._sizer.size(packed).budgets[0].parts["weights"] == pytest.approx(65 * GB, rel=0.05)


@pytest.mark.parametrize("gpus", [0.5, 1])
def test_the_plan_gives_an_engine_the_share_that_vllm_gets(gpus, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "config.json").write_text("{}")
    engine = EngineConfig(gpus=gpus)
    assert engine_share(engine) == engine_arguments(engine, tmp_path, 0)["gpu_memory_utilization"]


def test_checkpoints_share_one_base():
    shape, model = shape_of(SHAPES["Qwen3-4B"]), "model=Qwen/Qwen3-4B"
    adapter = 36 * 32 * (2 * (2560 + 4096) + 2 * (2560 + 1024) + 3 * (2560 + 9728))
    lora, with_kl = (
        plan_for(f"{model} {s}") for s in ("train.lora_rank=32", "algorithm.kl_coef=1")
    )
    assert disk_budget(lora, shape, 3, None).need == 3 * 12 * adapter + 2 * shape.parameters
    assert disk_budget(with_kl, shape, 3, None).need == (3 * 12 + 4) * shape.parameters
