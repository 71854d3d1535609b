"""Replies go through the agents' endpoint and back, whatever the policy wrote in them."""

import json
from types import SimpleNamespace

import httpx
import pytest

from environments.endpoint import EndpointServer
from environments.episode.agents import run_own_agent
from environments.models.openai_chat import OpenAIChat
from environments.outcome import EpisodeLost
from environments.task import Task
from parsers.json_text import MAX_DEPTH
from tests.environments.own_agents import run_exactly
from tests.environments.scripted import ScriptedEngine, answer, calling
from tests.environments.test_replies import LOOK, QUESTION, THOUGHT, TOOLS, WITH_TOOLS, thinking
from tests.model_server import ModelServer, calls
from tests.parsers.families import FAMILIES


async def run(server, agent):
    """`agent` gets a function that posts messages, and returns the reply or the error."""

    async def run_agent(item, endpoint, ctx):
        headers = {"Authorization": f"Bearer {endpoint.api_key}"}
        async with httpx.AsyncClient(headers=headers, verify=False, timeout=60) as client:

            async def ask(*messages):
                body = json.dumps({"messages": messages, "tools": TOOLS})
                response = await client.post(f"{endpoint.base_url}/chat/completions", content=body)
                answered = response.json()
                return answered.get("error") or answered["choices"][0]["message"]

            await agent(ask)

    endpoints = EndpointServer()
    await endpoints.start()
    env = SimpleNamespace(run_agent=run_agent, config=SimpleNamespace(terminal_lifetime=60))
    try:
        task = Task(None, [], max_turns=9, max_tokens=9000)
        return await run_own_agent(env, task, server, "own", endpoints)
    finally:
        await endpoints.close()


def results(reply, text="Dust."):
    calls = reply.get("tool_calls") or ()
    answers = [{"role": "tool", "tool_call_id": call["id"], "content": text} for call in calls]
    return answers or [{"role": "user", "content": text}]


def rewriting(seen, result="Dust."):
    """An agent that rewords its question, so that its history is rendered afresh."""

    async def agent(ask):
        seen.append(reply := await ask(QUESTION))
        seen.append(await ask(QUESTION | {"content": "Where?"}, reply, *results(reply, result)))
        assert "role" in seen[-1], seen[-1]

    return agent


@pytest.mark.parametrize("name", ["qwen2.5", "qwen3", "mistral", "glm4.5", "glm4.7"])
async def test_a_thought_is_once_in_the_reply_the_next_prompt_and_the_record(name):
    family, seen = FAMILIES[name], []
    replies = [thinking(name) + calling(LOOK, family=family), answer("No.", family)]
    engine = ScriptedEngine(replies, family)
    result = await run(engine.server(), rewriting(seen))
    prompt = family.tokenizer().decode(engine.calls[1].prompt)
    for text in (json.dumps(seen[0]), prompt, json.dumps(result.messages)):
        assert text.count(THOUGHT) == 1
    assert result.reasoning_per_turn[0] == THOUGHT


@pytest.mark.parametrize("name", WITH_TOOLS)
async def test_nothing_that_a_policy_writes_loses_its_episode(name):
    family = FAMILIES[name]
    nested = json.loads("[" * (MAX_DEPTH - 2) + "]" * (MAX_DEPTH - 2))
    markers = "".join(
        token.content
        for token_id, token in family.tokenizer().added_tokens_decoder.items()
        if token_id not in family.stop_ids()
    )
    closed = "</think>" if name in ("deepseek-r1", "glm4.7") else ""
    for text in [
        "",
        f"\0{markers}",
        family.write_calls([("look", {"deep": nested})]).replace(str(nested), json.dumps(nested)),
        family.write_calls([("look", {"at": "X", "items": "\0"})]).replace("X", r"\ud800"),
        family.write_calls([LOOK, LOOK]),
    ]:
        engine = ScriptedEngine([answer(closed + text, family), answer("No.", family)], family)
        seen = []
        result = await run(engine.server(), rewriting(seen, f"\udc80\0{markers}"))
        is_refused = seen[1].get("code") == "unrenderable_reply"
        expected = (name, text) in [("mistral", ""), ("llama3.1", family.write_calls([LOOK] * 2))]
        assert (is_refused, result.truncated) == (expected, expected), seen[1]


async def test_a_history_that_the_agent_got_wrong_is_no_limit():
    family = FAMILIES["mistral"]

    async def agent(ask):
        reply = await ask(QUESTION)
        error = await ask(QUESTION, reply, QUESTION, {"role": "tool", "content": "Unasked."})
        raise RuntimeError(error["code"])

    with pytest.raises(EpisodeLost, match="invalid_request"):
        await run(ScriptedEngine([answer("Yes.", family)], family).server(), agent)


async def test_a_full_window_is_refused_in_openais_words():
    seen = []

    async def agent(ask):
        await ask(QUESTION)
        seen.append(await ask({"role": "user", "content": "x" * 2000}))

    await run(ScriptedEngine([answer("Yes.")]).server(context_length=900), agent)
    assert seen[0]["code"] == "context_length_exceeded"
    assert seen[0]["message"].startswith("This model's maximum context length is 900 tokens")


async def test_an_external_servers_signatures_pass_through_both_ways():
    signed = calls(LOOK) | {"reasoning": THOUGHT, "reasoning_details": [{"data": "sealed"}]}
    signed["tool_calls"][0]["extra_content"] = {"google": {"thought_signature": "c2ln"}}
    with ModelServer(lambda request: signed) as server:
        result = await run(OpenAIChat(server.url, "", "m"), rewriting([]))
    echoed = server.requests[1].messages[1]
    assert echoed["tool_calls"] == signed["tool_calls"]
    assert echoed["reasoning_details"] == signed["reasoning_details"]
    assert result.managed_state is None
    for reply in (echoed, result.messages[1], result.messages[-1]):
        assert (reply["reasoning_content"], "reasoning" in reply) == (THOUGHT, False)


async def test_a_field_too_deep_to_copy_is_refused():
    async def agent(ask):
        reply = await ask(QUESTION)
        deep = json.loads("[" * 900 + "]" * 900)
        error = await ask(QUESTION, reply | {"extra_content": deep}, QUESTION)
        assert "extra_content" in error["message"]

    assert (await run(ScriptedEngine([answer("Yes.")] * 2).server(), agent)).finished_naturally


@pytest.mark.parametrize("api", ["responses", "messages"])
async def test_nothing_that_a_policy_writes_breaks_a_sequence_in_another_api(api):
    deep = "[" * (MAX_DEPTH - 2) + "]" * (MAX_DEPTH - 2)
    one_call = calling(("look", {"at": "X"}))
    replies = [
        answer(""),
        answer("</think> \0<think>a</think>b<think>"),
        one_call.replace('"X"', deep),
        one_call.replace("X", r"\ud800"),
        one_call.replace('"X"', "<think>"),
        answer("<think>Only a thought.</think>"),
    ]

    def agent(endpoint):
        history, key = [QUESTION], {"x-api-key": endpoint.api_key}
        tool = {"name": "look"} | (
            {"type": "function"} if api == "responses" else {"input_schema": {}}
        )
        for _ in range(len(replies) + 1):
            body = json.dumps({"input" if api == "responses" else api: history, "tools": [tool]})
            said = httpx.post(
                f"{endpoint.base_url}/{api}", content=body, headers=key, verify=False
            ).json()
            history += [*said.get("output", [said]), {"role": "user", "content": "\udc80"}]

    await run_exactly(agent, [*replies, answer("No.")])


@pytest.mark.parametrize(("thought", "sequences"), [({"reasoning_content": "\nHm.\n"}, 1), ({}, 2)])
async def test_a_thought_moved_out_of_the_text_is_no_rewrite_but_a_dropped_one_is(
    thought, sequences
):
    async def agent(ask):
        reply = await ask(QUESTION)
        await ask(QUESTION, reply | {"content": "\n\nSo."} | thought, *results(reply))

    engine = ScriptedEngine(["<think>\nHm.\n</think>\n\nSo." + calling(LOOK), answer("No.")])
    nodes = (await run(engine.server(), agent)).managed_state["nodes"]
    assert len(nodes) == sequences
    engine.assert_trained_as_sampled(nodes)
