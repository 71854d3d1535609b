"""On engine=transformers, a reply's logprobs do not depend on the batch that it was sampled in."""

import asyncio
import random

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
    replies = await asyncio.gather(*map(backend.sample, prompts, samplings))
    backend.close()
    assert [len(reply.token_ids) for reply in replies] == [length for _, length in LENGTHS]
    gaps = []
    for prompt, reply in zip(prompts, replies, strict=True):
        expected = plain_logprobs(model, prompt + reply.token_ids)[len(prompt) - 1 :]
        gaps.append((expected - expected.new_tensor(reply.logprobs)).abs().max().item())
    return max(gaps)


@pytest.mark.parametrize("family", [*FAMILIES, "minimax"])
async def test_padding_and_replies_that_end_early_change_no_logprob(family):
    assert await worst_gap(tiny_model(family)) < 2e-5


async def test_a_model_without_a_usual_cache_is_refused_at_the_start():
    with pytest.raises(ValueError, match=r"cannot sample from rwkv.*Use engine=vllm"):
        await worst_gap(tiny_model("rwkv"))
