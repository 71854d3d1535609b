"""OpenAI's client and its Agents SDK, against the endpoint's Responses API."""

import json
from functools import partial

import openai
import pytest
from openai.types.responses import Response

from environments.endpoint import fields
from environments.models.openai_chat import OpenAIChat
from tests.environments.own_agents import (
    NUMBERS,
    QUESTION,
    SUMS,
    last_prompt,
    openai_client,
    run_episode,
    run_exactly,
    run_sdk,
)
from tests.environments.scripted import answer, calling
from tests.environments.test_replies import LOOK, THOUGHT, WITH_TOOLS, thinking
from tests.model_server import ModelServer, calls
from tests.parsers.families import FAMILIES

ADD = {"type": "function", "name": "add", "parameters": NUMBERS}
MORE = {"role": "user", "content": "Go on."}


def creator(endpoint, **options):
    return partial(openai_client(endpoint).responses.create, model="any", **options)


def results(response):
    return [
        {"type": f"{item.type}_output", "call_id": item.call_id, "output": f"Result {index}."}
        for index, item in enumerate(item for item in response.output if "call" in item.type)
    ]


@pytest.mark.parametrize(
    "options", [{}, {"stream": True}, {"auto_previous_response_id": True}], ids=str
)
async def test_the_agents_sdk_makes_one_exact_sequence(options):
    result, engine = await run_exactly(partial(run_sdk, **options), SUMS)
    assert result.agent_output == "It is 10."
    assert [m["content"] for m in result.messages if m["role"] == "tool"] == ["3", "7", "10"]
    assert result.reasoning_per_turn == ["Two sums.", "One more.", "Done."]
    assert "Be exact." in last_prompt(engine)
    assert "Adds two numbers." in last_prompt(engine)


@pytest.mark.parametrize(
    "echo",
    [
        lambda output: output,
        lambda output: [item for item in output if item.type != "reasoning"],
        lambda output: [{"type": "item_reference", "id": item.id} for item in output],
    ],
    ids=["whole", "without thoughts", "by reference"],
)
async def test_a_replayed_conversation_is_one_sequence(echo):
    def agent(endpoint):
        create, items, seen = creator(endpoint, tools=[ADD]), [QUESTION], []
        for _ in SUMS:
            seen.append(response := create(input=items))
            items += [*echo(response.output), *results(response)]
        return [Response.model_validate(response.to_dict()) for response in seen]

    result, engine = await run_exactly(agent, SUMS)
    assert [[item.type for item in response.output] for response in result.agent_output] == [
        ["reasoning", "message", "function_call", "function_call"],
        ["reasoning", "function_call"],
        ["reasoning", "message"],
    ]
    for response, call in zip(result.agent_output, engine.calls, strict=True):
        usage = response.usage
        assert (usage.input_tokens, usage.output_tokens) == (len(call.prompt), len(call.ids))


@pytest.mark.parametrize("name", WITH_TOOLS)
async def test_every_family_stays_in_one_sequence(name):
    def agent(endpoint):
        create = creator(endpoint, tools=[ADD | {"name": "look"}], store=False)
        first = create(input=[QUESTION])
        return create(input=[QUESTION, *first.output, *results(first)]).output_text

    family = FAMILIES[name]
    closed = "</think>" if name in ("deepseek-r1", "glm4.7") else ""
    replies = [thinking(name) + calling(LOOK, family=family), answer(closed + "No.", family)]
    result, _ = await run_exactly(agent, replies, family=family)
    assert result.agent_output == "No."


async def test_replies_that_read_alike_each_continue_their_own_sequence():
    def agent(endpoint):
        create = creator(endpoint)
        first, second = create(input=[QUESTION]), create(input=[QUESTION])
        other = create(input=[MORE])
        create(input=[QUESTION, *first.output, MORE])
        create(input=[MORE, other.output[1], MORE])
        create(input=[QUESTION, *second.output, QUESTION])

    replies = [answer(f"<think>{word}</think>Yes.") for word in "abcdef"]
    result, _ = await run_exactly(agent, replies, sequences=3)
    thoughts = [[m["content"][7] for m in messages[1::2]] for messages in result.conversations]
    assert thoughts == [["a", "d"], ["b", "f"], ["c", "e"]]


async def test_a_thought_dropped_from_a_rewritten_history_stays_out():
    def agent(endpoint):
        create = creator(endpoint, tools=[ADD])
        first = create(input=[QUESTION])
        create(input=[MORE, *first.output[1:], *results(first)])

    _, engine = await run_exactly(agent, SUMS[:2], sequences=2)
    assert "Adding." in last_prompt(engine)
    assert "Two sums." not in last_prompt(engine)


async def test_custom_and_namespaced_tools_are_streamed_and_replayed():
    patch = {"type": "custom", "name": "patch"}
    patch["format"] = {"type": "grammar", "syntax": "lark", "definition": "start: HUNK"}
    tools = [patch, {"type": "namespace", "name": "math", "description": "Sums.", "tools": [ADD]}]
    made = ("patch", {"input": "+é"}), ("math__add", {"a": 1}), ("patch", {"wrong": 1})

    def agent(endpoint):
        client = openai_client(endpoint)
        with client.responses.stream(model="any", input=[QUESTION], tools=tools) as stream:
            deltas = [event.delta for event in stream if event.type.endswith(".delta")]
            first = stream.get_final_response()
        items = [QUESTION, *first.output, *results(first)]
        for event in creator(endpoint)(input=items, tools=tools, stream=True):
            type(event).model_validate(event.to_dict())
        return deltas, [(item.type, item.name, item.namespace) for item in first.output[2:]]

    replies = ["<think>Hm.</think>So:" + calling(*made), SUMS[0]]
    result, engine = await run_exactly(agent, replies)
    deltas, items = result.agent_output
    assert [text.strip() for text in deltas] == ["Hm.", "So:", "+é", '{"a": 1}', '{"wrong": 1}']
    custom = "custom_tool_call", "patch", None
    assert items == [custom, ("function_call", "add", "math"), custom]
    assert all(text in last_prompt(engine) for text in ("start: HUNK", "Sums."))


async def test_instructions_and_developer_messages_make_one_system_prompt():
    def agent(endpoint):
        parts = [{"type": "input_text", "text": text} for text in "BC"]
        items = [{"role": "developer", "content": parts}, QUESTION]
        first = creator(endpoint)(instructions="A", input=items)
        later = [{"role": "developer", "content": "D"}]
        creator(endpoint)(instructions="A", input=later, previous_response_id=first.id)

    result, _ = await run_exactly(agent, [answer(""), answer("Yes.")])
    assert result.messages[0] == {"role": "system", "content": "A\n\nB\nC"}
    assert result.messages[3] == {"role": "user", "content": "D"}


async def test_a_reply_that_is_cut_is_incomplete_and_counting_is_free():
    def agent(endpoint):
        counted = openai_client(endpoint).responses.input_tokens.count(input="Hi.", tools=[ADD])
        *_, last = creator(endpoint)(input="Hi.", tools=[ADD], max_output_tokens=3, stream=True)
        assert counted.input_tokens == last.response.usage.input_tokens
        return last.type, last.response.incomplete_details.reason, last.response.output_text

    result, _ = await run_exactly(agent, [answer("abcdef")])
    assert result.agent_output == ("response.incomplete", "max_output_tokens", "abc")
    assert (result.truncated, result.turns_used) == (True, 1)


async def test_what_is_unsupported_is_refused_by_name_or_warned_of(caplog):
    image = {"role": "user", "content": [{"type": "input_image", "image_url": "a.png"}]}

    def agent(endpoint):
        create = creator(endpoint, input="Hi.")
        unstored = create(store=False, top_p=0.5, text={"verbosity": "low"}, metadata={"a": "b"})
        for options, words in [
            ({"tools": [{"type": "web_search"}]}, "tools.0.*web_search"),
            ({"input": [image]}, "input_image"),
            ({"input": [{"type": "compaction"}]}, "input.0.*compaction"),
            ({"input": [3]}, "input.0"),
            ({"input": []}, "at least 1 item"),
            ({"input": [{"id": "msg_1"}]}, "no item .*msg_1"),
            ({"background": True}, "`background` is not supported"),
            ({"text": {"format": {"type": "yaml"}}}, "json_schema"),
            ({"previous_response_id": unstored.id}, "no previous_response"),
        ]:
            with pytest.raises(openai.BadRequestError, match=words):
                create(**options)
        with pytest.raises(openai.NotFoundError, match=r"POST /v1/embeddings.*POST /v1/responses"):
            openai_client(endpoint).embeddings.create(model="any", input="Hi.")
        create(top_p=0.5, tool_choice={"type": "function", "name": "add"}, parallel_tool_calls=True)

    fields._warned.clear()
    await run_exactly(agent, [answer("Yes.")] * 2, sequences=2)
    warned = [line.split("'")[2] for line in caplog.messages if "has no effect" in line]
    assert warned == ["top_p", "text.verbosity", "tool_choice"]


def test_warnings_of_ignored_fields_are_bounded(caplog, monkeypatch):
    monkeypatch.setattr(fields, "_warned", set())
    fields.Request.model_validate({f"field{n}": 1 for n in range(2 * fields.MAX_WARNINGS)})
    assert len(caplog.messages) == fields.MAX_WARNINGS


async def test_an_external_server_gets_its_signatures_back_and_cannot_count():
    signed = calls(LOOK) | {"reasoning": THOUGHT, "reasoning_details": [{"data": "sealed"}]}

    def agent(endpoint):
        first = creator(endpoint)(input=[QUESTION], tools=[ADD])
        creator(endpoint)(input=[QUESTION, *first.output, *results(first)], tools=[ADD])
        with pytest.raises(openai.BadRequestError, match="engine=openai"):
            openai_client(endpoint).responses.input_tokens.count(input="Hi.")
        return first.output[0].summary[0].text

    with ModelServer(lambda request: signed) as server:
        result = await run_episode(agent, OpenAIChat(server.url, "", "m"))
    assert (result.agent_output, len(result.conversations)) == (THOUGHT, 1)
    assert "sealed" in json.dumps(server.requests[1].messages[1])


async def test_no_connection_is_left_in_a_pool_that_other_episodes_loops_share():
    def agent(endpoint):
        create = openai_client(endpoint).responses.with_raw_response.create
        return create(model="any", input="Hi.").headers.get("connection")

    result, _ = await run_exactly(agent, [answer("Yes.")])
    assert result.agent_output == "close"
