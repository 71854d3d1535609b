"""Gloo ranks broadcast to a real vLLM engine on a CPU. Only libnccl is replaced."""

import asyncio
from signal import SIGKILL

import pytest

from actors.engines.backend import Sampling
from actors.model_files import ModelFiles
from actors.rpc.handle import ClusterError
from tests.actors.broadcast.conftest import broadcast_from, handles, on_all
from tests.actors.broadcast.members import Member, Rank, VllmEngine
from tests.models import random_model, reference_logprobs
from train.weights import as_safetensors, weight_buckets

PROMPT = list(range(40))
"""Longer than a cache block, so that a stale prefix cache would show."""


async def gap_to(seed, engine):
    reply = await engine.handle.call(VllmEngine.sample, PROMPT, Sampling(4, 1.0))
    expected = reference_logprobs(random_model(tied=True, seed=seed), PROMPT + reply.token_ids, 1)
    return max(abs(a - b) for a, b in zip(reply.logprobs, expected[len(PROMPT) :], strict=True))


async def start_with_weights(engine, folder):
    """As in a run, its first weights come as buckets."""
    model = random_model(tied=True, seed=9)
    model.save_pretrained(folder)
    await engine.handle.call(VllmEngine.start_wired, ModelFiles.pack(folder))
    (bucket,) = weight_buckets(model, model.dtype)
    await engine.handle.call(VllmEngine.stage_weights, 0, as_safetensors(bucket))
    await engine.handle.call(VllmEngine.load_weights, 0)


async def test_vllm_outlives_another_engine_and_a_rank_and_its_death_costs_only_itself(
    cluster, tmp_path
):
    vllm = cluster.add(Member("vLLM", VllmEngine))
    _, ranks = await asyncio.gather(start_with_weights(vllm, tmp_path), cluster.ranks(2, seed=1))
    assert await gap_to(1, vllm) > 0.05

    # Another engine is killed.
    (victim,), broadcast = cluster.engines(1), broadcast_from(ranks)
    await ranks[1].handle.call(Rank.signal_during_send, victim.pid, SIGKILL)
    _, evidence, failures = await broadcast.send(handles([vllm, victim]))
    assert (list(evidence), list(failures)) == ([vllm.handle], [victim.handle])
    assert await gap_to(1, vllm) < 1e-3

    # Its rank is killed. It serves no mixture of weights, and takes those of the next ranks.
    await ranks[0].handle.call(Rank.signal_during_send, ranks[0].pid, SIGKILL)
    with pytest.raises(ClusterError, match="trainer"):
        await broadcast.send([vllm.handle])
    assert not await vllm.handle.call(VllmEngine.is_serving)
    assert await vllm.handle.call(VllmEngine.holds_every_layer)
    ranks = await cluster.ranks(2, seed=2)
    broadcast = broadcast_from(ranks, probes=True)
    _, evidence, failures = await broadcast.send([vllm.handle])
    assert (failures, evidence[vllm.handle].warnings) == ({}, ())
    assert await gap_to(2, vllm) < 1e-3
    worker, communicators = await vllm.handle.call(VllmEngine.census)
    assert communicators == 1

    # Its own worker is killed.
    (other,) = cluster.engines(1)
    await ranks[0].handle.call(Rank.signal_during_send, worker, SIGKILL)
    _, evidence, failures = await broadcast.send(handles([vllm, other]))
    assert evidence == {other.handle: [await ranks[0].handle.call(Rank.sent_checksums)]}
    assert list(failures) == [vllm.handle] and vllm.handle.dead
    assert await on_all(ranks, Rank.communicators) == [0, 1]
