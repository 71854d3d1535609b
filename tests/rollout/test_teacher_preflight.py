"""A teacher that cannot score the student's tokens is refused before anything starts."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from actors.config import ClusterConfig, EngineConfig
from rollout.errors import ConfigError
from rollout.preflight.model import Model
from rollout.preflight.teacher import with_teacher
from tests.actors.test_placement import plan_of
from tests.model_server import ModelServer, Response, error
from tests.models import random_model
from train.config import AlgorithmConfig

WORDS = ["?", "The", "teacher", "rare", "words"]
SWAPPED = ["?", "The", "teacher", "words", "rare"]


def tokenizer_of(words):
    tokenizer = Tokenizer(models.WordLevel({word: i for i, word in enumerate(words)}, "?"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer)


async def checked(folder, teacher, context=100, tokenizer=None):
    plan = replace(
        plan_of(ClusterConfig(engine_resource="engine")),
        trains=True,
        engine=EngineConfig(backend="transformers", context_length=context),
        algorithm=AlgorithmConfig(distill_coef=1, teacher=teacher),
    )
    student = Model(None, None, folder, tokenizer or tokenizer_of(WORDS), None, context)
    return await with_teacher(plan, student)


def saved(folder, words=WORDS):
    """Its context is 512."""
    random_model("llama").save_pretrained(folder / "saved")
    tokenizer_of(words).save_pretrained(folder / "saved")
    return {"model": str(folder / "saved")}


@pytest.mark.parametrize(("context", "left"), [(100, 100), (512, 511)])
async def test_a_teacher_may_have_more_tokens_and_needs_one_more_position(tmp_path, context, left):
    plan = await checked(tmp_path, saved(tmp_path, [*WORDS, "more"]) | {"replicas": 3}, context)
    engine = plan.teacher.engine
    assert (engine.backend, engine.replicas, plan.teacher.resource) == ("transformers", 3, "engine")
    assert (plan.teacher.weights.source, plan.engine.context_length) == (tmp_path / "saved", left)


@pytest.mark.parametrize(
    ("words", "context", "settings", "message"),
    [
        (SWAPPED, 100, {}, "not the student's: 2 ids differ, such as 3 for 'rare'"),
        (WORDS, 513, {}, "too short for the student's 513. Set engine.context_length=511"),
        (WORDS, 100, {"replicas": 2, "max_replicas": 1}, "algorithm.teacher: .*is below replicas"),
    ],
)
async def test_a_teacher_in_the_cluster_is_refused(tmp_path, words, context, settings, message):
    with pytest.raises(ConfigError, match=message):
        await checked(tmp_path, saved(tmp_path, words) | settings, context)


async def test_distillation_without_a_teacher_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="needs a teacher"):
        await checked(tmp_path, None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"words": WORDS[::-1]}, "gives a text other ids"),
        ({"words": SWAPPED}, "reads some ids as other text"),
        ({"context": 99}, "context of 99 tokens is too short"),
        ({"score": 3.5}, "it gives logits"),
        ({"status": 404}, "answered 404.*must be a running vLLM server"),
    ],
)
async def test_a_server_is_refused(tmp_path, changes, message):
    own = SimpleNamespace(**{"words": WORDS, "context": 512, "score": -1, "status": 200} | changes)
    tokenizer = tokenizer_of(own.words)

    def answer(request):
        if own.status != 200:
            return error(own.status)
        if request.path == "/detokenize":
            return Response(200, {"prompt": tokenizer.decode(request.body["tokens"])})
        prompt = request.body["prompt"]
        if request.path == "/tokenize":
            return Response(200, {"tokens": tokenizer.encode(prompt), "max_model_len": own.context})
        scores = [{token: {"logprob": own.score}} for token in prompt]
        return Response(200, {"choices": [{"prompt_logprobs": scores}]})

    with ModelServer(answer) as server, pytest.raises(ConfigError, match=message):
        await checked(tmp_path, {"base_url": server.url})
