import json
import pickle
import subprocess
import sys

import pytest
from openai.types.chat import ChatCompletionMessageFunctionToolCall

from environments.tool_call_parsers import ToolCallParser, get_parser, list_parsers, register_parser
from parsers import registry
from tests.parsers.formats import decoded

CALL = '<tool_call>{"name": "ping", "arguments": {"n": 1}}</tool_call>'


class TextOnly(ToolCallParser):
    """Written as hermes-agent's parsers are: no `tools`, and OpenAI's own objects."""

    def parse(self, text):
        content, marker, arguments = text.partition("PING")
        if not marker:
            return text, None
        function = {"name": "ping", "arguments": json.dumps(json.loads(arguments))}
        call = ChatCompletionMessageFunctionToolCall(id="c1", type="function", function=function)
        return content or None, [call]


@pytest.fixture(autouse=True)
def private_registry(monkeypatch):
    monkeypatch.setattr(registry, "_PARSERS", dict(registry._PARSERS))


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(KeyError, match=r"'nope'.*deepseek_v3.*hermes.*qwen3_coder"):
        get_parser("nope")


def test_both_ways_to_register():
    assert register_parser("one")(TextOnly) is register_parser("two", TextOnly) is TextOnly
    assert {"one", "two"} < set(list_parsers())
    assert isinstance(get_parser("two"), TextOnly)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((TextOnly,), "takes a name first"),
        (("auto", TextOnly), "reserved"),
        (("mine", TextOnly()), "must be a subclass"),
        (("mine", type("Empty", (ToolCallParser,), {})), "must override"),
    ],
)
def test_a_bad_registration_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        register_parser(*arguments)


def test_read_serves_a_parser_that_only_parses_text():
    reply = TextOnly().read('<think>hm</think>PING{"n": "<think>"}', tools=[])
    assert (reply.content, reply.reasoning) == ("<think>hm</think>", "hm")
    assert (decoded(reply.calls), reply.calls[0].id) == ([("ping", {"n": "<think>"})], "c1")
    assert TextOnly().read("hm</think>Done.").reasoning == "hm"
    cut = TextOnly().read("PING{}", in_reasoning=True)
    assert (cut.calls, cut.reasoning) == ((), "PING{}")


def test_text_that_makes_a_users_parser_raise_is_malformed():
    reply = TextOnly().read("PING{")
    assert reply.content == "PING{"
    assert "JSONDecodeError" in reply.malformed[0].reason


def test_a_users_parser_may_take_tools_and_return_dictionaries():
    class First(ToolCallParser):
        def parse(self, text, tools=None):
            return None, [{"function": {"name": tools[0]["name"], "arguments": {"text": text}}}]

    assert decoded(First().read("hi", [{"name": "say"}]).calls) == [("say", {"text": "hi"})]


def test_calls_have_openais_shape_and_replies_pickle():
    reply = get_parser("hermes").read(CALL + "<tool_call>")
    dumped = reply.calls[0].model_dump()
    assert ChatCompletionMessageFunctionToolCall(**dumped).model_dump() == dumped
    assert pickle.loads(pickle.dumps(reply)) == reply
    assert get_parser("hermes").read(CALL).calls[0].id != reply.calls[0].id


def test_importing_parsers_loads_no_heavy_library():
    code = "import sys, parsers; print({'openai', 'transformers', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
