"""What an episode keeps of a reply: the calls that run, and its thought, once."""

import ast
import json
import pickle
from types import SimpleNamespace

import pytest

from environments.episode.replies import read_reply, reasoning_of
from environments.models.managed_server import AppendOnlyServer, inline_reader
from environments.models.openai_chat import OpenAIChat
from environments.rewards import matching
from environments.sft_export import SftExport
from environments.thoughts import thought_of, with_thought_once
from environments.transcripts.reading import parts_of
from parsers import Reply, ToolCallParser, get_parser
from rollout.config.schema import ProcessConfig
from tests.environments.scripted import QWEN, ScriptedEngine, answer, calling
from tests.model_server import ModelServer, Response
from tests.parsers.families import FAMILIES

PARAMETERS = {"type": "object", "properties": {"at": {"type": "string"}}}
TOOLS = [
    {
        "type": "function",
        "function": {"name": "look", "description": "Looks.", "parameters": PARAMETERS},
    }
]
LOOK = ("look", {"at": "shelf"})
HERMES_CALL = QWEN.write_calls([LOOK])
QUESTION = {"role": "user", "content": "Where is it?"}
THOUGHT = "Perhaps the attic."
WITH_TOOLS = [name for name, family in FAMILIES.items() if family.parser]
PROMPT_OPENS = ("deepseek-r1", "glm4.7")


def thinking(name):
    if name == "mistral":
        return f"[THINK]{THOUGHT}[/THINK]"
    return f"{'' if name in PROMPT_OPENS else '<think>'}{THOUGHT}</think>"


async def sampled(name, text, tools=TOOLS, messages=(QUESTION,)):
    server = ScriptedEngine([text], FAMILIES[name]).server()
    return (await server.chat_completion(messages=messages, tools=tools)).choices[0].message


def exported(*conversations):
    count = len(conversations)
    group = {"tokens": [[0]] * count, "masks": [[0]] * count, "scores": [1] * count}
    group |= {"messages": conversations, "group_overrides": {}}
    export = SftExport(ProcessConfig(min_reward=0), {})
    return [row["messages"] for row in export.rows([group])], export.summary()


@pytest.mark.parametrize("name", PROMPT_OPENS)
async def test_a_call_drafted_in_the_prompts_open_thought_does_not_run(name):
    reply = await sampled(name, f"I could write {HERMES_CALL} and then")
    message, calls = read_reply(reply, TOOLS)
    assert calls == []
    assert thought_of(message).startswith("I could write")
    assert not matching.contains(message["content"], "shelf")


@pytest.mark.parametrize("name", ["llama3.1", "mistral", "deepseek-v3"])
async def test_a_hermes_call_from_another_family_is_text(name):
    text = '<tool_call>{"arguments": [], "name": "look"}</tool_call>'
    text = text if name == "llama3.1" else HERMES_CALL  # Llama's own format is the bare object.
    reply = pickle.loads(pickle.dumps(await sampled(name, answer(text, FAMILIES[name]))))
    assert read_reply(reply, TOOLS) == ({"role": "assistant", "content": text}, [])


@pytest.mark.parametrize(
    ("parser", "text", "ending", "called"),
    [
        ("hermes", HERMES_CALL, "stop", ["look"]),
        ("hermes", f"<think>{HERMES_CALL}", "stop", []),
        ("hermes", f"Maybe {HERMES_CALL} or", "length", []),
        ("hermes", f"Yes.</think>{HERMES_CALL} and", "length", ["look"]),
        ("hermes", "<tool_call>{,}</tool_call>", "stop", ["malformed_tool_call"]),
        ("mistral", HERMES_CALL, "stop", []),
        ("mistral", FAMILIES["mistral"].write_calls([LOOK]), "stop", ["look"]),
    ],
)
async def test_a_server_without_a_parser_is_read_by_the_runs_own(parser, text, ending, called):
    choice = {"message": {"role": "assistant", "content": text}, "finish_reason": ending}
    with ModelServer(lambda request: Response(200, {"choices": [choice]})) as server:
        client = OpenAIChat(server.url, "", "m", parser=get_parser(parser))
        reply = (await client.chat_completion(messages=[QUESTION], tools=TOOLS)).choices[0].message
    assert reply.content == text
    assert [call.name for call in read_reply(reply, TOOLS)[1]] == called


async def test_a_tag_in_the_arguments_of_a_call_is_no_thought():
    text = QWEN.write_calls([("look", {"at": "</think>"})])
    with ModelServer(lambda request: text) as server:
        client = OpenAIChat(server.url, "", "m")
        served = (await client.chat_completion(messages=[QUESTION], tools=TOOLS)).choices[0].message
    for reply in (served, await sampled("qwen3", answer(text.replace("}}", "}")))):
        assert reasoning_of(reply) is None
        assert "reasoning_content" not in read_reply(reply, TOOLS)[0]


@pytest.mark.parametrize(
    ("name", "calls"), [*((n, False) for n in FAMILIES), *((n, True) for n in WITH_TOOLS)]
)
async def test_a_thought_is_kept_once_and_no_template_repeats_it(name, calls):
    family = FAMILIES[name]
    tools = TOOLS if calls else None
    text = calling(LOOK, family=family) if calls else answer("Upstairs.", family)
    engine = ScriptedEngine([], family)
    engine.replies.append(family.encode(thinking(name) + text))
    tokenizer = family.tokenizer()
    server = engine.server() if family.parser else AppendOnlyServer(engine, tokenizer)
    reply = (await server.chat_completion(messages=[QUESTION], tools=tools)).choices[0].message
    message, _ = read_reply(reply, tools)

    assert reply.reasoning_content == reasoning_of(reply) == thought_of(message) == THOUGHT
    assert THOUGHT in message["content"]
    kept = server.get_state()["nodes"][0].metadata["messages"]
    for stored in (message, reply.model_dump(), kept):
        assert json.dumps(stored).count(THOUGHT) == 1

    for stored in (message, message | {"reasoning_content": THOUGHT}):  # As older runs have it.
        shown = [(part.kind, part.text) for part in parts_of(stored)]
        last = ("call", '{"at": "shelf"}') if calls else ("text", "Upstairs.")
        assert shown == [("reasoning", THOUGHT), last]
        (row,), _ = exported([QUESTION, stored])
        assert json.dumps(row).count(THOUGHT) == 1
        if calls and name.startswith("deepseek"):  # These templates want arguments as text.
            row = [QUESTION, row[1] | {"tool_calls": message["tool_calls"]}]
        rendered = tokenizer.apply_chat_template(row, tools=tools, tokenize=False)
        # Llama's drops any content beside a call, and two of DeepSeek's the thought of an answer.
        dropped = ("llama3.1",) if calls else ("deepseek-r1", "deepseek-v3.1")
        assert rendered.count(THOUGHT) == (name not in dropped)


@pytest.mark.parametrize("name", ["qwen3", "mistral", "glm4.5", "glm4.7"])
async def test_a_history_with_the_thought_in_both_fields_is_rendered_with_it_once(name):
    family = FAMILIES[name]
    reply = await sampled(name, thinking(name) + calling(LOOK, family=family))
    message = reply.model_dump(exclude_none=True) | {"reasoning_content": THOUGHT}
    result = {"role": "tool", "tool_call_id": reply.tool_calls[0].id, "content": "Dust."}
    engine = ScriptedEngine([answer("No.", family)], family)
    await engine.server().chat_completion(messages=[QUESTION, message, result], tools=TOOLS)
    assert family.tokenizer().decode(engine.calls[0].prompt).count(THOUGHT) == 1


@pytest.mark.parametrize(
    ("content", "thought", "is_repeated"),
    [
        ("<think>a\nb</think>x<think> c </think>y", "a\nb\nc", True),
        ("cut off in the prompt's thought", "cut off in the prompt's thought", True),
        ([{"type": "text", "text": "<think>a</think>"}], "a", True),
        ("It is 42.", "42", False),
        ("Write </think> to end it.", "They ask about tags.", False),
        (None, "a", False),
    ],
)
def test_only_a_thought_that_the_content_repeats_is_dropped(content, thought, is_repeated):
    message = {"role": "assistant", "content": content, "reasoning_content": thought}
    assert ("reasoning_content" not in with_thought_once(message)) == is_repeated
    if not is_repeated:
        assert thought_of(message) == thought
        assert next(parts_of(message)) == ("reasoning", "reasoning", thought)


async def test_a_thought_that_a_users_parser_takes_out_of_the_content_is_kept():
    class Splits(ToolCallParser):
        def read(self, text, tools=None, *, in_reasoning=False):
            thought, _, words = text.partition("|")
            return Reply(words, reasoning=thought)

    engine = ScriptedEngine([answer(f"{THOUGHT}|Upstairs.")])
    server = AppendOnlyServer(engine, QWEN.tokenizer(), read_reply=inline_reader(Splits()))
    reply = (await server.chat_completion(messages=[QUESTION], tools=TOOLS)).choices[0].message
    assert reply.model_dump()["reasoning_content"] == THOUGHT
    assert thought_of(read_reply(reply, TOOLS)[0]) == THOUGHT


@pytest.mark.parametrize(
    ("text", "called"),
    [
        ("{'name': None}", "malformed_tool_call"),
        ("{'name': 'look', 'arguments': {'at': {1, 2}}}", "malformed_tool_call"),
        (r"{'name': 'look\ud800', 'arguments': {}}", "look\ud800"),
    ],
)
async def test_no_value_that_a_users_parser_passes_on_raises(text, called):
    class Pythonic(ToolCallParser):
        def parse(self, text):
            return None, [{"id": 7, "function": ast.literal_eval(text)}]

    engine = ScriptedEngine([answer(text)])
    server = AppendOnlyServer(engine, QWEN.tokenizer(), read_reply=inline_reader(Pythonic()))
    reply = (await server.chat_completion(messages=[QUESTION], tools=TOOLS)).choices[0].message
    assert [call.name for call in read_reply(reply, TOOLS)[1]] == [called]


def test_a_summary_or_a_thought_left_in_the_text_counts_as_reasoning():
    details = [{"type": "reasoning.summary", "summary": THOUGHT}, {"data": "sealed"}]
    assert reasoning_of(SimpleNamespace(content="Yes.", reasoning_details=details)) == THOUGHT
    assert reasoning_of(SimpleNamespace(content=f"<think>{THOUGHT}</think>Yes.")) == THOUGHT


def test_no_familys_thought_counts_as_its_answer():
    assert matching.exact("[THINK]Lyon?[/THINK]Paris", "Paris")
    assert not matching.contains("<longcat_think>Paris", "Paris")


def test_the_export_holds_only_what_a_template_and_a_loader_take():
    def reply(arguments="{}", **fields):
        function = {"name": "look", "arguments": arguments}
        call = {"id": "a", "type": "function", "function": function, "extra_content": {"s": 1}}
        return [QUESTION, {"role": "assistant", "tool_calls": [call], **fields}]

    parts = [{"type": "text", "text": "I "}, {"type": "text", "text": "look."}]
    rows, summary = exported(
        reply(content=parts, reasoning_content="One.", reasoning_details=[{"text": "One."}]),
        reply(content=parts, reasoning_content="Another."),
        reply(r'{"at": "\ud800"}'),
        reply('{"at": NaN}'),
        reply(malformed_calls=[{"text": "<tool_call>", "reason": "Cut."}]),
    )
    call = {"id": "a", "type": "function", "function": {"name": "look", "arguments": {}}}
    assert [row[1] for row in rows] == [
        {"role": "assistant", "content": "I look.", "reasoning_content": text, "tool_calls": [call]}
        for text in ("One.", "Another.")
    ]
    assert "2 with a malformed call, 1 with text that is not valid Unicode" in summary
