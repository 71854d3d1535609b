"""The calls that Atropos environments make on `self.server`."""

import pytest

from environments.models.asked import _warn_of_ignored
from environments.models.manager import Models
from tests.environments.scripted import QWEN, ScriptedEngine, answer

HELLO = [{"role": "user", "content": "Hello"}]


def models_saying(*texts):
    engine, opened = ScriptedEngine(map(answer, texts)), []
    return Models(engine.server, on_open=opened.append), engine, opened


async def test_a_group_of_completions_has_a_node_each():
    models, engine, opened = models_saying("One", "Two", "Three")
    async with models.managed_server(tokenizer=QWEN.tokenizer()) as managed:
        reply = await managed.completion(prompt="Count: ", n=3, temperature=0.7, split="train")
    nodes = opened[0].get_state()["nodes"]
    assert [choice.text for choice in reply.choices] == ["One", "Two", "Three"]
    assert [node.metadata["temperature"] for node in nodes] == [0.7] * 3
    start = len(QWEN.encode("Count: "))
    assert [n.metadata["policy_versions"] for n in nodes] == [[[start, v]] for v in range(3)]
    engine.assert_trained_as_sampled(nodes)


async def test_a_longer_prompt_continues_its_node():
    models, engine, _ = models_saying("One two", "Three")
    async with models.managed_server() as managed:
        await managed.completion(prompt="Count: ")
        await managed.completion(prompt=f"Count: {answer('One two')} Go on: ")
        (node,) = managed.get_state()["nodes"]
    engine.assert_trained_as_sampled([node])


async def test_direct_calls_open_an_episode_each():
    models, engine, opened = models_saying("One", "Two", "Three. Four")
    reply = await models.chat_completion(messages=HELLO, model="any", split="eval", max_tokens=None)
    assert reply.choices[0].message.content == "One"
    prompt, (ids,), _, endings = await models.tokens_and_logprobs_completion(prompt="Hi")
    assert (prompt, ids, endings) == (QWEN.encode("Hi"), engine.calls[1].ids, ["stop"])
    async with models.dedicated_server() as server:
        assert (await server.completion(prompt="Hi", stop=".")).choices[0].text == "Three"
    assert [len(episode.get_state()["nodes"]) for episode in opened] == [1, 1, 1]
    await models.update_weight(0.5)
    assert models.servers[0].config.model_name == "scripted"


async def test_other_sampling_arguments_get_one_warning(caplog):
    _warn_of_ignored.cache_clear()
    models, engine, _ = models_saying("One", "Two")
    for _ in range(2):
        await models.chat_completion(messages=HELLO, top_p=0.9, extra_body={"top_k": 5}, seed=None)
    assert sorted(message.split()[0] for message in caplog.messages) == ["top_k", "top_p"]
    assert not any(hasattr(call, "top_p") for call in engine.calls)


async def test_a_request_for_a_prompts_logprobs_is_refused_aloud(caplog):
    with pytest.raises(NotImplementedError):
        await Models(ScriptedEngine([]).server).get_logprobs(input_ids=[1])
    assert "get_logprobs is not supported" in caplog.text
