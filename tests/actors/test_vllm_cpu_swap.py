"""vLLM's CPU worker takes later weights straight into the models that allow it."""

import os
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from actors.config import EngineConfig
from actors.engines.backend import Sampling
from actors.engines.engine import Engine
from actors.engines.vllm_cpu_swap import is_plain, swap_weights
from actors.model_files import ModelFiles
from train.weights import as_safetensors, named_weights

# Wide enough to be packed, and with a vocabulary that vLLM pads.
SHAPE = {"hidden_size": 576, "vocab_size": 150, "intermediate_size": 64, "num_hidden_layers": 2}
SHAPE |= {"num_attention_heads": 9, "num_key_value_heads": 3}


@pytest.mark.parametrize(
    ("name", "workers", "lora", "quantisation", "swaps"),
    [
        ("LlamaForCausalLM", 1, None, None, True),
        ("LlamaForCausalLM", 2, None, None, False),
        ("LlamaForCausalLM", 1, "rank 8", None, False),
        ("LlamaForCausalLM", 1, None, "fp8", False),
        ("Gemma3ForCausalLM", 1, None, None, False),
    ],
)
def test_only_whole_and_unchanged_models_are_swapped(name, workers, lora, quantisation, swaps):
    parallel = SimpleNamespace(world_size=workers)
    config = SimpleNamespace(parallel_config=parallel, lora_config=lora, quant_config=quantisation)
    assert is_plain(type(name, (), {})(), config) == swaps


@pytest.mark.parametrize("names", [["weight"], ["weight", "bias", "other"]])
def test_other_weights_than_the_models_are_left_to_vllm(names):
    model = torch.nn.Linear(1, 1)
    model.packed_modules_mapping = {}
    assert not swap_weights(model, dict.fromkeys(names, torch.tensor([9.0])), mock.Mock())
    assert model.weight != 9


@pytest.mark.slow
@pytest.mark.extended
@pytest.mark.parametrize(("architecture", "dtype"), [("llama", "float32"), ("qwen2", "bfloat16")])
async def test_a_swap_gives_the_very_logprobs_of_vllms_own_reload(tmp_path, architecture, dtype):
    def weights_of(seed):
        torch.manual_seed(seed)
        model = AutoModelForCausalLM.from_config(AutoConfig.for_model(architecture, **SHAPE))
        model.save_pretrained(tmp_path)
        weights = named_weights(model, getattr(torch, dtype))
        return {name: w + 0.1 * torch.randn_like(w) if w.ndim == 1 else w for name, w in weights}

    async def load(weights):
        await engine.stage_weights(0, as_safetensors(weights))
        evidence = await engine.load_weights(0)
        await engine.sample([1, 2], Sampling(2, 1.0))
        return evidence.held, await engine.score([list(range(100, 150))])

    first, second, engine = weights_of(0), weights_of(1), Engine()
    config = EngineConfig(backend="vllm", gpus=0, dtype=dtype, context_length=64, threads=1)
    files = ModelFiles({"config.json": (tmp_path / "config.json").read_bytes()})
    with mock.patch.dict(os.environ, VLLM_WORKER_MULTIPROC_METHOD="spawn"):
        await engine.start(config, files, seed=0)
    try:
        reloaded = await load(first)
        swapped = await load(second)
        assert await load(first) == reloaded != swapped
        # vLLM skips this weight, and it keeps the others from being swapped.
        assert await load(second | {"model.rotary_emb.inv_freq": torch.zeros(1)}) == swapped
    finally:
        await engine.close()
