"""The experts that real vLLM returns on a CPU, against those that transformers chooses."""

import asyncio
import os
from unittest import mock

import numpy as np
import pytest
import torch

from actors.config import EngineConfig
from actors.engines.vllm_backend import RETURNS_ROUTING, VllmBackend, _routing
from environments.models.sampling import Sampling, sample_reply
from tests.train.mixtures import mixture, routed_by_hand

SHAPE = {"hidden_size": 64, "head_dim": 32, "moe_intermediate_size": 32, "mlp_only_layers": [0]}
PROMPT = [(7 * index) % 128 for index in range(100)]
# Prompts are read in chunks, and the cache is so small that requests are preempted.
CRAMPED = {"max_num_batched_tokens": 48, "num_gpu_blocks_override": 12}


@torch.no_grad()
def assert_routed_as(model, reply, start=0):
    own = routed_by_hand(model, PROMPT + reply.token_ids)[1]
    np.testing.assert_array_equal(reply.routing, np.sort(own[start:]))


async def test_vllm_returns_the_experts_of_every_token_that_it_read(tmp_path):
    first, second = (mixture("qwen3_moe", num_hidden_layers=3, **SHAPE) for _ in range(2))
    second.model.layers[1].mlp.gate.weight.data.neg_()
    first.save_pretrained(tmp_path / "first")
    second.save_pretrained(tmp_path / "second")
    sizes = {"context_length": 256, "max_batch": 8, "threads": 1}
    config = EngineConfig(gpus=0, dtype="float32", vllm={RETURNS_ROUTING: True} | CRAMPED, **sizes)
    with mock.patch.dict(os.environ, VLLM_WORKER_MULTIPROC_METHOD="spawn"):
        backend = VllmBackend(config, tmp_path / "first", seed=0)
    try:
        for name, model in (("first", first), ("second", second)):
            await backend.load([tmp_path / name / "model.safetensors"])
            pieces = []

            async def sample(*request, pieces=pieces):
                pieces.append(piece := await backend.sample(*request))
                if len(pieces) == 1:
                    await backend.interrupt()
                return piece

            starts, lengths = (0, 0, 0, 33, 64, 99), (10, 80, 80, 80, 80, 80)
            asked = [Sampling(n, 1.0, routing_from=s) for s, n in zip(starts, lengths, strict=True)]
            replies = await asyncio.gather(*(sample_reply(sample, PROMPT, s) for s in asked))
            for start, reply in zip(starts, replies, strict=True):
                assert_routed_as(model, reply, start)
            assert any(p.ending == "interrupted" and p.token_ids for p in pieces)
            assert any(piece.cached_tokens for piece in pieces)
        assert (await backend.sample(PROMPT, Sampling(2, 1.0))).routing is None
    finally:
        backend.close()


def test_a_model_that_vllm_serves_without_a_prefix_cache_is_refused(tmp_path):
    mixture("qwen3_moe", **SHAPE).save_pretrained(tmp_path)
    config = EngineConfig(gpus=0, vllm={RETURNS_ROUTING: True})
    with mock.patch.dict(os.environ), mock.patch("vllm.v1.engine.async_llm.AsyncLLM") as llm:
        llm.from_engine_args().vllm_config.cache_config.enable_prefix_caching = False
        with pytest.raises(ValueError, match="turns off for this model"):
            VllmBackend(config, tmp_path, seed=0)
    llm.from_engine_args().shutdown.assert_called_once()


@pytest.mark.parametrize("experts", [None, np.zeros((4, 2, 2))])
def test_experts_for_other_tokens_than_were_asked_for_are_an_error(experts):
    with pytest.raises(RuntimeError, match="and not of 5"):
        _routing(experts, 5)
