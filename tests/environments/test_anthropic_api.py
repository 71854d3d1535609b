"""Anthropic's client, against the endpoint's Messages API."""

import json
from functools import partial

import anthropic
import pytest

from environments.models.openai_chat import OpenAIChat
from tests.environments.own_agents import (
    NUMBERS,
    QUESTION,
    SUMS,
    anthropic_client,
    last_prompt,
    run_episode,
    run_exactly,
)
from tests.environments.scripted import ScriptedEngine, answer, calling
from tests.model_server import ModelServer, calls

ADD = {"name": "add", "description": "Adds two numbers.", "input_schema": NUMBERS}
CACHED = {"cache_control": {"type": "ephemeral"}}


def creator(endpoint, **options):
    return partial(anthropic_client(endpoint).messages.create, model="m", max_tokens=999, **options)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("thinks", [False, True])
async def test_a_tool_conversation_is_one_exact_sequence(stream, thinks):
    system = [{"type": "text", "text": "Be exact."}, {"type": "text", "text": "Be kind.", **CACHED}]
    asked = {"model": "m", "system": system, "tools": [ADD | CACHED]}
    asked["thinking"] = {"type": "adaptive" if thinks else "disabled"}

    def agent(endpoint):
        api, messages, seen = anthropic_client(endpoint).messages, [QUESTION], []
        for _ in SUMS:
            counted = api.count_tokens(messages=messages, **asked)
            if stream:
                with api.stream(messages=messages, max_tokens=999, **asked) as events:
                    reply = events.get_final_message()
            else:
                reply = api.create(messages=messages, max_tokens=999, **asked)
            assert counted.input_tokens == reply.usage.input_tokens
            seen.append(anthropic.types.Message.model_validate(reply.to_dict()))
            results = [
                {"type": "tool_result", "tool_use_id": b.id, "content": str(sum(b.input.values()))}
                for b in reply.content
                if b.type == "tool_use"
            ]
            messages.append({"role": "assistant", "content": reply.content})
            messages.append({"role": "user", "content": results})
        return seen

    result, engine = await run_exactly(agent, SUMS)
    seen, thought = result.agent_output, ["thinking"] * thinks
    assert [[block.type for block in reply.content] for reply in seen] == [
        [*thought, "text", "tool_use", "tool_use"],
        [*thought, "tool_use"],
        [*thought, "text"],
    ]
    assert [reply.stop_reason for reply in seen] == ["tool_use", "tool_use", "end_turn"]
    assert seen[2].content[-1].text == "It is 10."
    assert not thinks or seen[0].content[0].thinking == "Two sums."
    for reply, call in zip(seen, engine.calls, strict=True):
        usage = reply.usage
        assert (usage.input_tokens, usage.output_tokens) == (len(call.prompt), len(call.ids))
    assert [m["content"] for m in result.messages if m["role"] == "tool"] == ["3", "7", "10"]
    assert "Be exact.\nBe kind." in last_prompt(engine)
    assert "cache_control" not in last_prompt(engine)


async def test_the_clients_own_tool_runner_makes_one_sequence():
    @anthropic.beta_tool
    def add(a: int, b: int) -> str:
        """Adds two numbers."""
        return str(a + b)

    def agent(endpoint):
        run = anthropic_client(endpoint).beta.messages.tool_runner
        return run(model="m", max_tokens=999, tools=[add], messages=[QUESTION]).until_done()

    result, _ = await run_exactly(agent, SUMS)
    assert result.agent_output.content[0].text == "It is 10."


async def test_an_echo_with_other_ids_and_spellings_continues_and_errors_are_marked():
    def agent(endpoint):
        create = creator(endpoint, tools=[ADD | {"input_examples": [{"a": 41, "b": 1}]}])
        create(messages=[QUESTION])
        call = {"type": "tool_use", "id": "mine", "name": "add", "input": {"a": 1, "b": 2}}
        failed = {"type": "tool_result", "tool_use_id": "mine", "is_error": True}
        failed["content"] = [{"type": "text", "text": "Too big."}]
        blocks = [failed, {"type": "text", "text": "Try again.", **CACHED}]
        turns = [{"role": "assistant", "content": [call]}, {"role": "user", "content": blocks}]
        create(messages=[QUESTION, *turns])

    replies = ["<think>Hm.</think>" + calling(("add", {"b": 2.0, "a": 1})), answer("No.")]
    result, engine = await run_exactly(agent, replies)
    assert result.messages[1]["tool_calls"][0]["id"] == "mine"
    assert [m["content"] for m in result.messages[2:4]] == ["Error: Too big.", "Try again."]
    assert '"a": 41' in last_prompt(engine)


async def test_a_reply_says_why_it_stopped():
    def agent(endpoint):
        create = creator(endpoint, stop_sequences=["never", "END"])
        first = create(messages=[QUESTION])
        messages = [QUESTION, {"role": "assistant", "content": first.content}, QUESTION]
        replies = first, create(messages=messages, max_tokens=2)
        return [(r.content[0].text, r.stop_reason, r.stop_sequence) for r in replies]

    result = await run_episode(
        agent, ScriptedEngine([answer("Yes END no"), answer("abcd")]).server()
    )
    assert len(result.managed_state["nodes"]) == 1
    assert result.agent_output == [("Yes ", "stop_sequence", "END"), ("ab", "max_tokens", None)]


async def test_errors_come_in_anthropics_shape_and_name_their_cause():
    def block(role, **fields):
        return {"messages": [{"role": role, "content": [fields]}, QUESTION]}

    def agent(endpoint):
        create, client = creator(endpoint, messages=[QUESTION]), anthropic_client(endpoint)
        for options, words in [
            (block("user", type="image", source={}), "messages.0.content.0.*image"),
            (block("user", type="thinking", thinking=""), "thinking block cannot be in the user"),
            ({"tools": [{"type": "bash_20250124", "name": "bash"}]}, "bash_20250124"),
            ({"messages": [QUESTION, {"role": "assistant", "content": "{"}]}, "Prefill"),
            ({"extra_body": {"thread": {"type": "continue"}}}, "There is no thread"),
            ({"container": "box"}, "`container` is not supported"),
            ({"system": "x" * 999}, "prompt is too long"),
        ]:
            with pytest.raises(anthropic.BadRequestError, match=words) as raised:
                create(**options)
            assert raised.value.body["type"] == "error"
            assert raised.value.body["error"]["type"] == "invalid_request_error"
        with pytest.raises(anthropic.AuthenticationError, match="authentication_error"):
            client.with_options(api_key="wrong").models.list()
        with pytest.raises(anthropic.NotFoundError, match=r"endpoint\.root_url.*not_found_error"):
            client.with_options(base_url=endpoint.base_url).models.list()
        by_token = anthropic.Anthropic(base_url=endpoint.root_url, auth_token=endpoint.api_key)
        assert [model.display_name for model in by_token.models.list()] == ["policy"]
        create()

    result = await run_episode(agent, ScriptedEngine([answer("Yes.")]).server(context_length=200))
    assert result.finished_naturally


async def test_an_external_servers_broken_arguments_are_still_an_object():
    broken = calls(("add", {}))
    broken["tool_calls"][0]["function"]["arguments"] = '{"a": '

    def agent(endpoint):
        return creator(endpoint)(messages=[QUESTION], tools=[ADD]).content[0].input

    with ModelServer(lambda request: broken) as server:
        result = await run_episode(agent, OpenAIChat(server.url, "", "m"))
    assert json.dumps(result.agent_output) == json.dumps({"INVALID_JSON": '{"a": '})
