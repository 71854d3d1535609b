"""On engine=transformers, a reply's logprobs do not depend on the batch that it was sampled in."""

import asyncio
import random
from contextlib import closing

import pytest

from actors.config import EngineConfig
from actors.engines.backend import Sampling
from actors.engines.transformers_backend import TransformersBackend
from tests.train.attention_models import FAMILIES, plain_logprobs, tiny_model

LENGTHS = [(21, 3), (1, 20), (5, 1), (13, 12), (2, 20), (13, 7)]
"""Of prompts and replies, on both sides of the window."""


async def worst_gap(model):
    rng = random.Random(0)
    prompts = [[rng.randrange(128) for _ in range(length)] for length, _ in LENGTHS]
    samplings = [Sampling(length, 1.0) for _, length in LENGTHS]
    backend = TransformersBackend(EngineConfig(gpus=0, threads=1), None, 0, model)
    with closing(backend):
        replies = await asyncio.gather(*map(backend.sample, prompts, samplings))
    assert [len(reply.token_ids) for reply in replies] == [length for _, length in LENGTHS]
    gaps = []
    for prompt, reply in zip(prompts, replies, strict=True):
        expected = plain_logprobs(model, prompt + reply.token_ids)[len(prompt) - 1 :]
        gaps.append((expected - expected.new_tensor(reply.logprobs)).abs().max().item())
    return max(gaps)


@pytest.mark.parametrize("family", [*FAMILIES, "minimax"])
async def test_padding_and_replies_that_end_early_change_no_logprob(family):
    assert await worst_gap(tiny_model(family)) < 2e-5


@pytest.mark.parametrize(("family", "setting"), [("lfm2", "conv_bias"), ("mamba2", "use_bias")])
async def test_padding_leaves_no_bias_in_a_convolution(family, setting):
    model = tiny_model(family, **{setting: True})
    for name, parameter in model.named_parameters():
        if name.endswith("in_proj.bias"):
            parameter.data.fill_(0.5)
    assert await worst_gap(model) < 2e-5


@pytest.mark.parametrize("family", ["rwkv", "recurrent_gemma"])
async def test_a_model_without_a_usual_cache_is_refused(family):
    with pytest.raises(ValueError, match=f"cannot sample from {family}, which keeps no cache"):
        await worst_gap(tiny_model(family, num_hidden_layers=3, head_dim=8))
