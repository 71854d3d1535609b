"""The rules that belong to one format. The expectations are model-labelled."""

import re

import pytest

from parsers import get_parser
from tests.parsers.formats import DEEPSEEK, FORMATS, KIMI, decoded, exactly

A, B = '{"name": "a", "parameters": {}}', '{"name": "b", "arguments": {}}'
BEGIN, END = DEEPSEEK
V31 = FORMATS["deepseek_v3_1"].call("a", {})
V3 = FORMATS["deepseek_v3"].call("a", {})
HERMES = f"<tool_call>{B}</tool_call>"


def kimi(call_id):
    return f"{KIMI[0]}<|tool_call_begin|>{call_id}<|tool_call_argument_begin|>{{}}<|tool_call_end|>"


def names(reply):
    return "".join(call.function.name for call in reply.calls)


@pytest.mark.parametrize(
    ("parser", "text", "content", "called"),
    [
        ("hermes", f"{B}</tool_call>", f"{B}</tool_call>", ""),
        ("hermes", f"x{HERMES}\n{HERMES}y", "x\ny", "bb"),
        ("hermes", f"[THINK]{HERMES}[/THINK]", "[THINK][/THINK]", "b"),
        ("longcat", HERMES, HERMES, ""),
        ("longcat", "<longcat_tool_call></longcat_think>", ..., ""),
        ("mistral", "[TOOL_CALLS]a{}[/THINK][TOOL_CALLS]b{}", "[TOOL_CALLS]a{}[/THINK]", "b"),
        ("mistral", "[THINK]</think>[TOOL_CALLS]a{}", ..., ""),
        ("mistral", '[TOOL_CALLS]a[ARGS]{}} {"x": 1}', '} {"x": 1}', "a"),
        ("mistral", f"[TOOL_CALLS][ {B} , {B} ] [{B}]", f"[{B}]", "bb"),
        ("mistral", "x[TOOL_CALLS][]", "x", ""),
        ("mistral", "a[ARGS]{}", ..., ""),
        ("llama3_json", f"x {A} ;\n{B},{A}\n{B} y", "x  y", "abab"),
        ("llama3_json", f"{A};;{B}", ";;", "ab"),
        ("llama3_json", f"{A}; and {B}", "; and", "ab"),
        ("llama3_json", f",{A};", ",;", "a"),
        ("llama3_json", f"<|python_tag|>{A}; <|python_tag|>{B}", None, "ab"),
        ("llama3_json", "<|python_tag|>print(1)", "print(1)", ""),
        ("llama3_json", f'{{ " {A} }}', '{ "  }', "a"),
        ("llama3_json", f"{{{A}}}", "{}", "a"),
        ("llama3_json", f"[{A}, {B}]", "[]", "ab"),
        ("llama3_json", '{"parameters": {}, "type": "function", "name": "a"}', None, "a"),
        ("llama3_json", '{"name": "a", "parameters": 1, "arguments": {}}', None, "a"),
        ("llama3_json", '{"name": 1, "parameters": {}}', ..., ""),
        ("llama3_json", '{"parameters": {}, "name": "a"', ..., ""),
        ("llama3_json", f'{{"name": "x", "steps": [{A}]}}', ..., ""),
        ("llama3_json", f'{{"big": 1e999, "step": {A}}}', ..., ""),
        ("llama3_json", f'{A}{{"tag": "</think>"}}', '{"tag": "</think>"}', "a"),
        ("llama4_json", f"<|python_start|>Look: <|python_end|>{A}", "Look:", "a"),
        ("llama4_json", '{"x": "<|python_end|>"}', ..., ""),
        ("deepseek_v3_1", f"x {BEGIN}\n{V31}\n{V31} {END} y", "x  y", "aa"),
        ("deepseek_v3_1", f"{BEGIN}{V31}{END}x{BEGIN}{V31}\n", "x", "aa"),
        ("deepseek_v3_1", f"{BEGIN}{V31} and so {V31}{END}", "and so", "aa"),
        ("deepseek_v3_1", f"x{BEGIN} {END}y", "xy", ""),
        ("deepseek_v3_1", V31, None, "a"),
        ("kimi_k2", kimi(" a:007 "), None, "a"),
        ("glm45", "<arg_key>k</arg_key>", ..., ""),
    ],
)
def test_well_formed(parser, text, content, called):
    reply = get_parser(parser).read(text)
    assert (reply.content, names(reply)) == (text if content is ... else content, called)
    assert reply.malformed == ()


@pytest.mark.parametrize(
    ("parser", "text", "called"),
    [
        ("hermes", "<tool_call></tool_call>", ""),
        ("hermes", f"<tool_call>{B}{B}</tool_call>", ""),
        ("hermes", f"<tool_call>[{B}]</tool_call>", ""),
        ("hermes", f"<tool_call>{A}</tool_call>", ""),
        ("hermes", f"<tool_call>{HERMES}", "b"),
        ("hermes", f'<tool_call>{{"a": "say "<think>" now"}}</tool_call>{HERMES}', "b"),
        ("mistral", f"[TOOL_CALLS][{B}, {B},]", ""),
        ("mistral", f"[TOOL_CALLS][{B}, {B}[TOOL_CALLS]a{{}}", "a"),
        ("mistral", f"[TOOL_CALLS][{B}, 3, {B}]", "bb"),
        ("mistral", f"[TOOL_CALLS][[{B}], {B}]", "b"),
        ("mistral", f"[TOOL_CALLS]{B}", ""),
        ("mistral", "[TOOL_CALLS]a[CALL_ID]a1b2c3d4e{}", ""),
        ("llama3_json", f'{{\n  "name": "x", oops}} {A}', "a"),
        ("llama3_json", f'{{"name": "x", "parameters": {{}}\nAgain: {A}', "a"),
        ("llama3_json", f'{{"name": "x", "parameters": {{"steps": [{A}, {B}, ', ""),
        ("deepseek_v3", BEGIN + V31, ""),
        ("deepseek_v3", BEGIN + V3.replace("function", "") + V3, "a"),
        ("deepseek_v3", BEGIN + V3.replace("}```", "}") + V3, "a"),
        ("deepseek_v3_1", BEGIN + V3, ""),
        ("deepseek_v3_1", f"{BEGIN}a<｜tool▁sep｜>{{}}<｜tool▁call▁end｜>{V31}", "a"),
        ("deepseek_v3_1", f"{BEGIN}a<｜tool▁sep｜>{{}}{END}", ""),
        ("deepseek_v3_1", f"{BEGIN}a<｜tool▁call▁end｜>{END}", ""),
        *(("kimi_k2", kimi(bad), "") for bad in ["functions.a", "a:", "a:x", "a:1:2", "a:-1"]),
        ("qwen3_coder", HERMES, ""),
        ("qwen3_coder", "<tool_call><function=a></tool_call>", ""),
        ("qwen3_coder", "<tool_call><function=a\n</function></tool_call>", ""),
        ("qwen3_coder", "<tool_call><function=a></function><function=b></function>", ""),
        (
            "qwen3_coder",
            "<tool_call><function=a><parameter=k\nls > x</parameter></function></tool_call>",
            "",
        ),
        ("glm47", HERMES, ""),
        ("glm47", "<tool_call>a<arg_key>k</arg_key></tool_call><tool_call>b</tool_call>", "b"),
        ("glm47", "<tool_call>a<arg_value>v</arg_value></tool_call>", ""),
        ("glm47", "<tool_call>a<arg_key></arg_key><arg_value>v</arg_value></tool_call>", ""),
    ],
)
def test_malformed(parser, text, called):
    reply = get_parser(parser).read(text)
    assert (names(reply), len(reply.malformed)) == (called, 1)


INTEGER, STRING, NULL = {"type": "integer"}, {"type": "string"}, {"type": "null"}


@pytest.mark.parametrize("form", ["qwen3_coder", "glm45", "glm47"])
@pytest.mark.parametrize(
    ("schema", "text", "value"),
    [
        ({"type": ["string", "null"]}, "null", None),
        ({"type": ["string", "null"]}, "None", None),
        ({"type": ["string", "null"]}, " null", " null"),
        ({"type": ["string", "null"]}, "", ""),
        ({"type": ["integer", "string"]}, "1", "1"),
        ({"anyOf": [{"anyOf": [INTEGER]}, NULL]}, "1", 1),
        ({"oneOf": [INTEGER, NULL]}, "None", None),
        ({"$ref": "#/$defs/Loop"}, "1", 1),
        (STRING, "None", "None"),
        (STRING, "\n\n a\r\n", "\n\n a\r\n"),
        (STRING, "<tool_call> &lt; \\n </tool_call>", "<tool_call> &lt; \\n </tool_call>"),
        (INTEGER, " 9007199254740993\n", 9007199254740993),
        (INTEGER, "2.5", 2.5),
        (INTEGER, "null", None),
        *((INTEGER, text, text) for text in ["", " 007 ", "1 2", "None", "True", "9" * 4301]),
        ({"type": "number"}, "3", 3),
        ({"type": "number"}, "-1e3", -1000.0),
        *(({"type": "number"}, text, text) for text in ["NaN", "-Infinity", "1e999", "1."]),
        ({"type": "boolean"}, " False ", False),
        ({"type": "boolean"}, "TRUE", "TRUE"),
        ({"type": "array"}, "[1, ", "[1, "),
        ({"type": "object"}, '{"a": "</think>"}', {"a": "</think>"}),
        ({}, "1", "1"),
        (True, "1", "1"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_the_schema_types_a_tagged_value(form, schema, text, value):
    loop = {"anyOf": [{"$ref": "#/$defs/Loop"}, INTEGER]}
    function = {"name": "f", "parameters": {"properties": {"k": schema}, "$defs": {"Loop": loop}}}
    written, parser = FORMATS[form].call("f", {"k": text, "extra": "1"}), get_parser(form)
    for tool in (function, {"type": "function", "function": function}):
        calls = parser.read(written, [tool]).calls
        assert exactly(decoded(calls)) == exactly([("f", {"k": value, "extra": "1"})])
    assert decoded(parser.read(written).calls) == [("f", {"k": text, "extra": "1"})]


@pytest.mark.parametrize(("text", "value"), [("\n", ""), ("\na", "a"), ("a\n\n", "a\n")])
def test_qwen3_coder_removes_at_most_one_newline_from_each_end(text, value):
    written = f"<tool_call><function=f><parameter=k>{text}</parameter></function></tool_call>"
    assert decoded(get_parser("qwen3_coder").read(written).calls) == [("f", {"k": value})]


@pytest.mark.parametrize(
    ("text", "value"), [("['a', True]", ["a", True]), ("['a'] b", ...), ("[a]", ...), ("'a'", ...)]
)
def test_qwen3_coder_takes_a_list_as_python_prints_it(text, value):
    tool = {"name": "f", "parameters": {"properties": {"k": {"type": "array"}}}}
    reply = get_parser("qwen3_coder").read(FORMATS["qwen3_coder"].call("f", {"k": text}), [tool])
    assert decoded(reply.calls) == [("f", {"k": text if value is ... else value})]


def test_mistral_keeps_the_ids_that_its_template_accepts():
    text = "[TOOL_CALLS]a[CALL_ID]{}[ARGS]{{}}".format
    array = '[TOOL_CALLS][{"name": "a", "arguments": {}, "id": "k7Qp2xR00"}]'
    reply = get_parser("mistral").read(array + text("a1b2c3d4e") * 2 + text("call_1"))
    ids = [call.id for call in reply.calls]
    assert ids[:2] == ["k7Qp2xR00", "a1b2c3d4e"]
    assert len(set(ids)) == 4
    assert all(re.fullmatch("[A-Za-z0-9]{9}", call_id) for call_id in ids)


def test_kimi_keeps_its_ids_and_renumbers_a_repeat():
    first, second = get_parser("kimi_k2").read(kimi("functions.a:3") * 2).calls
    assert first.id == "functions.a:3" != second.id
    assert re.fullmatch(r"functions\.a:\d+", second.id)
