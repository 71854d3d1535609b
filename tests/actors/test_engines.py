"""One contract for both engines, each with tied and untied embeddings."""

import asyncio
import copy
import os
from unittest import mock

import pytest
import pytest_asyncio
import torch
from transformers import TopKLogitsWarper, TopPLogitsWarper

from actors.config import EngineConfig
from actors.engines.backend import Sampling
from actors.engines.engine import Engine
from actors.model_files import ModelFiles
from environments.models.sampling import sample_reply
from tests.models import random_model, reference_logprobs
from tests.train.groups import sampled_group
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.loss import Objective
from train.weights import as_safetensors, weight_buckets

pytestmark = pytest.mark.asyncio(loop_scope="module")

# Longer than a cache block, so that a stale prefix cache would show.
PROMPT = [(7 * index) % 128 for index in range(150)]


def model_of(tied, seed=0):
    """The tied one is wide enough for vLLM to pack its weights."""
    return random_model(tied=tied, seed=seed, hidden_size=544 if tied else 64)


class Served:
    def __init__(self, engine, tied):
        self.engine, self.tied = engine, tied
        self.models = []

    async def generate(self, prompt, sampling):
        return await sample_reply(self.engine.sample, prompt, sampling)

    async def stage(self, model=None):
        self.models.append(model or model_of(self.tied, seed=len(self.models)))
        for index, bucket in enumerate(weight_buckets(self.models[-1], torch.float32, 100_000)):
            await self.engine.stage_weights(index, as_safetensors(bucket))

    async def update(self, model=None):
        await self.stage(model)
        await self.engine.load_weights(len(self.models) - 1)

    def gap(self, prompt, reply, temperature):
        """The worst gap between a token's logprob and that of the version which it names."""
        expected = {
            version: reference_logprobs(self.models[version], prompt + reply.token_ids, temperature)
            for version in set(reply.versions)
        }
        pairs = enumerate(zip(reply.logprobs, reply.versions, strict=True), len(prompt))
        return max(abs(logprob - expected[version][i]) for i, (logprob, version) in pairs)


@pytest_asyncio.fixture(
    scope="module",
    loop_scope="module",
    params=[(backend, tied) for backend in ("transformers", "vllm") for tied in (False, True)],
    ids=lambda param: f"{param[0]}-{'tied' if param[1] else 'untied'}",
)
async def served(request, tmp_path_factory):
    backend, tied = request.param
    folder = tmp_path_factory.mktemp("model")
    config = model_of(tied).config
    config.architectures = ["Qwen3ForCausalLM"]
    config.save_pretrained(folder)
    settings = EngineConfig(backend=backend, gpus=0, dtype="float32", context_length=512, threads=1)
    served = Served(Engine(), tied)
    # Forking is not safe once this process has run torch. Inside Ray, vLLM spawns by itself.
    with mock.patch.dict(os.environ, VLLM_WORKER_MULTIPROC_METHOD="spawn"):
        await served.engine.start(settings, ModelFiles.pack(folder), seed=0)
    await served.update()
    yield served
    await served.engine.close()


async def test_logprobs_match_the_trainers_before_and_after_an_update(served):
    prompts = [PROMPT, PROMPT, PROMPT[:9], PROMPT[:140]]
    for _ in range(2):
        replies = await asyncio.gather(
            *(served.generate(prompt, Sampling(12, 0.7)) for prompt in prompts)
        )
        for prompt, reply in zip(prompts, replies, strict=True):
            assert reply.versions == [len(served.models) - 1] * 12
            assert reply.ending == "length"
            assert served.gap(prompt, reply, 0.7) < 1e-3
        assert replies[0].token_ids != replies[1].token_ids
        await served.update()


async def test_an_adapters_step_reaches_the_engine(served):
    config = TrainConfig(lora_rank=4, lr=1e-3)
    learner = Learner(model_of(served.tied), config, Objective(AlgorithmConfig()))
    before = copy.deepcopy(learner.model)
    learner.step([sampled_group(learner.model, [1, 0])])
    await served.update(learner.model)
    reply = await served.generate(PROMPT, Sampling(12, 0.7))
    assert served.gap(PROMPT, reply, 0.7) < 1e-3
    served.models[-1] = before
    assert served.gap(PROMPT, reply, 0.7) > 0.05
    await served.update()


async def test_a_reply_ends_with_its_stop_id(served):
    greedy = await served.generate(PROMPT, Sampling(8, 0.0))
    stop = greedy.token_ids[3]
    reply = await served.generate(PROMPT, Sampling(8, 0.0, (stop,)))
    assert reply.ending == "stop"
    assert reply.token_ids == greedy.token_ids[: greedy.token_ids.index(stop) + 1]


async def test_a_reply_may_fill_the_context_window(served):
    prompt = (PROMPT * 4)[:509]
    reply = await served.generate(prompt, Sampling(3, 1.0))
    assert len(reply.token_ids) == 3
    assert served.gap(prompt, reply, 1.0) < 1e-3


async def test_each_token_names_its_version_when_weights_change_in_flight(served):
    await served.stage()
    long = asyncio.create_task(served.generate(PROMPT, Sampling(350, 0.7)))
    await served.generate(PROMPT, Sampling(5, 0.7))
    version = len(served.models) - 1
    await served.engine.load_weights(version)
    reply = await long
    assert len(reply.token_ids) == 350
    assert reply.versions == sorted(reply.versions)
    assert set(reply.versions) == {version - 1, version}
    assert served.gap(PROMPT, reply, 0.7) < 1e-3


@pytest.mark.parametrize(("top_k", "top_p"), [(3, 1.0), (-1, 0.3), (20, 0.5)])
async def test_an_evaluation_samples_from_the_cut_that_transformers_makes(served, top_k, top_p):
    with torch.no_grad():
        logits = served.models[-1](torch.tensor([PROMPT])).logits[:, -1]
    logits = TopKLogitsWarper(top_k)(None, logits) if top_k > 0 else logits
    expected = TopPLogitsWarper(top_p)(None, logits)[0].log_softmax(0)
    sampling = Sampling(1, 1.0, top_p=top_p, top_k=top_k)
    for reply in await asyncio.gather(*(served.generate(PROMPT, sampling) for _ in range(8))):
        assert reply.logprobs[0] == pytest.approx(expected[reply.token_ids[0]].item(), abs=1e-3)


ON_VLLM = pytest.param(("vllm", False), marks=[pytest.mark.slow, pytest.mark.extended])


@pytest.mark.parametrize("served", [("transformers", False), ON_VLLM], indirect=True, ids=str)
async def test_scores_of_given_ids_match_transformers_whatever_is_cached(served):
    await served.update()
    reply = await served.generate(PROMPT, Sampling(max_tokens=4, temperature=0.5))
    sequences = [PROMPT + reply.token_ids, PROMPT, PROMPT[:2], (PROMPT * 4)[:511]]
    for ids, scores in zip(sequences, await served.engine.score(sequences), strict=True):
        assert scores == pytest.approx(reference_logprobs(served.models[-1], ids, 1)[1:], abs=1e-3)
    with pytest.raises(Exception, match="out of vocabulary"):
        await served.engine.score([[1, 128]])
