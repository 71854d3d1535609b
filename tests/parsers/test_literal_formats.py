"""Gemma 4's calls, Python-style calls and DSML. The expectations are model-labelled."""

import ast
import random

import pytest

from parsers import get_parser
from parsers.json_text import MAX_DEPTH
from tests.parsers.formats import decoded, exactly

AROUND = {
    "gemma4": "<|tool_call>call:f{k:VALUE}<tool_call|>",
    "lfm2": "<|tool_call_start|>[f(k=VALUE)]<|tool_call_end|>",
    "olmo3": "<function_calls>f(k=VALUE)</function_calls>",
}


def read(parser, value):
    return get_parser(parser).read(AROUND[parser].replace("VALUE", value))


def has_value(reply, value):
    return exactly(decoded(reply.calls)) == exactly([("f", {"k": value})])


@pytest.mark.parametrize(
    ("parser", "text", "value"),
    [
        *((parser, "[true, None, False, null,]", [True, None, False, None]) for parser in AROUND),
        *((parser, "[-1e-07, 2, [], {}]", [-1e-07, 2, [], {}]) for parser in AROUND),
        ("gemma4", '<|"|>a\\n, "b"\n<tool_call|><|"|>', 'a\\n, "b"\n<tool_call|>'),
        ("gemma4", '{a b:1,<|"|>c:d<|"|>:<|"|>7<|"|>}', {"a b": 1, "c:d": "7"}),
        ("lfm2", "'line\nbreak'", "line\nbreak"),
        ("lfm2", "'''it's \"so\"'''", 'it\'s "so"'),
        ("lfm2", r"'\d+\.'", r"\d+\."),
        ("olmo3", r'"\ud83c\udf32"', "🌲"),
    ],
)
def test_a_value(parser, text, value):
    assert has_value(read(parser, text), value)


@pytest.mark.filterwarnings("ignore:invalid.*escape")
def test_a_string_means_what_it_does_in_python():
    rng = random.Random(0)
    pieces = [*"\\\\\\abfnrtvdé 0178", "\\'", '\\"', "\\\n", "\\x41", "\\u00e9", "\\U0001f332"]
    compared = 0
    for _ in range(2000):
        quote = rng.choice(["'", '"', "'''", '"""'])
        text = quote + "".join(rng.choices(pieces, k=rng.randint(0, 6))) + quote
        try:
            expected = ast.literal_eval(text)
        except SyntaxError:
            continue
        assert has_value(read("lfm2", text), expected), text
        compared += 1
    assert compared > 1000


@pytest.mark.parametrize(
    ("parser", "text", "reason"),
    [
        *((parser, "word", "Expected a value") for parser in AROUND),
        *((parser, "[1 2]", "a comma or ]") for parser in AROUND),
        *((parser, "1e999", "too large") for parser in AROUND),
        *((parser, "[" * MAX_DEPTH + "]" * MAX_DEPTH, "levels deep") for parser in AROUND),
        ("gemma4", '<|"|>open', 'no closing <|"|>'),
        ("gemma4", "{:1}", "Expected a key"),
        ("lfm2", "'it's'", "a comma or )"),
        ("lfm2", "1, 2", "name=value"),
        ("lfm2", "{a: 1}", "a key in quotes"),
        ("lfm2", r"'\Uffffffff'", "no character"),
        ("olmo3", "__import__('os')", "Expected a value"),
        ("olmo3", "1 + 1", "a comma or )"),
    ],
    ids=lambda value: value[:20],
)
def test_nothing_is_repaired_or_evaluated(parser, text, reason):
    reply = read(parser, text)
    assert reply.calls == ()
    assert [reason in malformed.reason for malformed in reply.malformed] == [True]


@pytest.mark.parametrize(
    ("parser", "text"),
    [
        ("lfm2", "<|tool_call_start|>[a(), b(x-y=1, from=2)]<|tool_call_end|>"),
        ("olmo3", "<function_calls>a()\nb(x-y=1, from=2)\n</function_calls>"),
        (
            "nemotron_json",
            '<TOOLCALL>[{"name": "a", "arguments": {}}, '
            '{"name": "b", "arguments": {"x-y": 1, "from": 2}}]</TOOLCALL>',
        ),
    ],
)
def test_the_calls_of_one_block_stand_or_fall_together(parser, text):
    assert decoded(get_parser(parser).read(text).calls) == [("a", {}), ("b", {"x-y": 1, "from": 2})]
    reply = get_parser(parser).read(text.replace("2", "two", 1))
    assert (reply.calls, len(reply.malformed)) == ((), 1)


@pytest.mark.parametrize(
    ("parser", "text"),
    [
        ("nemotron_json", "<TOOLCALL>[]</TOOLCALL>"),
        ("nemotron_json", "<TOOLCALL>1</TOOLCALL>"),
        ("gemma4", "<|tool_call>call:f[1]<tool_call|>"),
    ],
)
def test_a_block_without_a_call_is_malformed(parser, text):
    reply = get_parser(parser).read(text)
    assert (reply.calls, len(reply.malformed)) == ((), 1)


@pytest.mark.parametrize("opening", ["<|channel>thought\n", "<|channel>", ""])
def test_gemmas_thought_is_its_channel(opening):
    draft, call = (AROUND["gemma4"].replace("VALUE", value) for value in "12")
    reply = get_parser("gemma4").read(f"{opening}Try {draft}\n<channel|>{call}")
    assert reply.reasoning == f"Try {draft}"
    assert has_value(reply, 2)


@pytest.mark.parametrize(
    ("attribute", "text", "value"),
    [(' string="true"', "[1]", "[1]"), (' string="false"', ' "1"\n', "1"), ("", "[1]", [1])],
)
def test_dsml_says_what_is_text_and_else_the_schema_does(attribute, text, value):
    tools = [{"name": "f", "parameters": {"properties": {"k": {"type": "array"}}}}]
    call = (
        f'<｜DSML｜invoke name="f"><｜DSML｜parameter name="k"{attribute}>{text}'
        "</｜DSML｜parameter></｜DSML｜invoke>"
    )
    assert has_value(get_parser("deepseek_v4").read(call, tools), value)
    if "false" in attribute:
        (malformed,) = get_parser("deepseek_v4").read(call.replace(text, "one")).malformed
        assert "must be JSON" in malformed.reason
