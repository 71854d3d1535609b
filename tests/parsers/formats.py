"""Writes calls in each format, independently of the parsers."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

DEEPSEEK = ("<｜tool▁calls▁begin｜>", "<｜tool▁calls▁end｜>")
KIMI = ("<|tool_calls_section_begin|>", "<|tool_calls_section_end|>")


@dataclass(frozen=True)
class Format:
    parser: str
    # A call's parts. Layout may go between any two; NAME and JSON are filled in.
    parts: tuple[str, ...]
    section: tuple[str, str] = ("", "")
    pair: tuple[str, ...] = ()  # The parts of one tagged argument, which replace PAIRS.
    spell: Callable[[dict[str, Any]], str] | None = None  # Writes LITERALS.

    def call(self, name: str, arguments: dict[str, Any], gap: str = "", **dumps: Any) -> str:
        written = []
        for part in self.parts:
            if part == "PAIRS":
                written += [self._pair(key, value, gap) for key, value in arguments.items()]
            elif part == "LITERALS":
                written.append(self.spell(arguments))
            else:
                written.append(
                    part.replace("NAME", name).replace("JSON", json.dumps(arguments, **dumps))
                )
        return gap.join(written)

    def wrap(self, *calls: str) -> str:
        return "".join([self.section[0], *calls, self.section[1]])

    def _pair(self, key: str, value: Any, gap: str) -> str:
        text = value if isinstance(value, str) else json.dumps(value)
        pair = gap.join(self.pair).replace("IS_TEXT", json.dumps(isinstance(value, str)))
        return pair.replace("KEY", key).replace("VALUE", text)


def _gemma(value):
    if isinstance(value, dict):
        keys = (key if key.isalpha() else _gemma(key) for key in value)
        return "{" + ",".join(map("{}:{}".format, keys, map(_gemma, value.values()))) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_gemma, value))}]"
    return f'<|"|>{value}<|"|>' if isinstance(value, str) else json.dumps(value)


def _keywords(spell):
    return lambda arguments: f"({', '.join(f'{k}={spell(v)}' for k, v in arguments.items())})"


def _dsml(parser, prefix, section):
    return Format(
        parser,
        (f"<{prefix}invoke", ' name="NAME">', "PAIRS", f"</{prefix}invoke>"),
        (f"<{prefix}{section}>", f"</{prefix}{section}>"),
        (f'<{prefix}parameter name="KEY" string="IS_TEXT">VALUE</{prefix}parameter>',),
    )


OBJECT = '{"name": "NAME", "arguments": JSON}'
DEEPSEEK_CALL = "<｜tool▁call▁begin｜> {} <｜tool▁call▁end｜>"
V3 = tuple(DEEPSEEK_CALL.format("function <｜tool▁sep｜> NAME ```json JSON ```").split())
V31 = tuple(DEEPSEEK_CALL.format("NAME <｜tool▁sep｜> JSON").split())
GLM = ("<tool_call>", "NAME", "PAIRS", "</tool_call>")
GLM_PAIR = ("<arg_key>KEY</arg_key>", "<arg_value>VALUE</arg_value>")

FORMATS = {
    "hermes": Format("hermes", ("<tool_call>", OBJECT, "</tool_call>")),
    "qwen": Format("qwen", ("<tool_call>", '{"arguments": JSON, "name": "NAME"}', "</tool_call>")),
    "longcat": Format("longcat", ("<longcat_tool_call>", OBJECT, "</longcat_tool_call>")),
    "mistral_array": Format("mistral", ("[TOOL_CALLS]", "[", OBJECT, "]")),
    "mistral_args": Format("mistral", ("[TOOL_CALLS]", "NAME", "[ARGS]", "JSON")),
    "mistral_id": Format(
        "mistral", ("[TOOL_CALLS]", "NAME", "[CALL_ID]", "a1b2c3d4e", "[ARGS]", "JSON")
    ),
    "mistral_bare": Format("mistral", ("[TOOL_CALLS]", "NAME", "JSON")),
    "llama3_json": Format("llama3_json", ('{"name": "NAME",', '"parameters": JSON}')),
    "llama4_json": Format("llama4_json", (OBJECT,), ("<|python_start|>", "<|python_end|>")),
    "deepseek_v3": Format("deepseek_v3", V3, DEEPSEEK),
    "deepseek_v3_1": Format("deepseek_v3_1", V31, DEEPSEEK),
    "deepseek_v31": Format("deepseek_v31", V31, DEEPSEEK),
    "kimi_k2": Format(
        "kimi_k2",
        (
            "<|tool_call_begin|>",
            "functions.NAME:0",
            "<|tool_call_argument_begin|>",
            "JSON",
            "<|tool_call_end|>",
        ),
        KIMI,
    ),
    "qwen3_coder": Format(
        "qwen3_coder",
        ("<tool_call>", "<function=NAME>", "PAIRS", "</function>", "</tool_call>"),
        pair=("<parameter=KEY>\nVALUE\n</parameter>",),
    ),
    "glm45": Format("glm45", GLM, pair=GLM_PAIR),
    "glm47": Format("glm47", GLM, pair=GLM_PAIR),
    "nemotron_json": Format("nemotron_json", ("<TOOLCALL>", "[", OBJECT, "]", "</TOOLCALL>")),
    "deepseek_v32": _dsml("deepseek_v32", "｜DSML｜", "function_calls"),
    "deepseek_v4": _dsml("deepseek_v4", "｜DSML｜", "tool_calls"),
    "deepseek_v41": _dsml("deepseek_v41", "｜DSML｜ ", "calls"),
    "gemma4": Format(
        "gemma4", ("<|tool_call>", "call:", "NAME", "LITERALS", "<tool_call|>"), spell=_gemma
    ),
    "lfm2": Format(
        "lfm2",
        ("<|tool_call_start|>", "[", "NAME", "LITERALS", "]", "<|tool_call_end|>"),
        spell=_keywords(repr),
    ),
    "olmo3": Format(
        "olmo3",
        ("<function_calls>", "NAME", "LITERALS", "</function_calls>"),
        spell=_keywords(json.dumps),
    ),
}
# In these a call is a message of its own, and the rules for content and reasoning differ.
MESSAGE_FORMATS = {
    "harmony": Format(
        "harmony",
        (
            "<|start|>assistant<|channel|>commentary to=functions.NAME",
            " <|constrain|>json<|message|>",
            "JSON",
            "<|call|>",
        ),
    ),
    "muse": Format(
        "muse",
        (
            "<|start|>assistant to=NAME<|message|>",
            "<atem:function_calls>",
            '<atem:invoke name="NAME">',
            "PAIRS",
            "</atem:invoke>",
            "</atem:function_calls>",
            "<|eom|>",
        ),
        pair=('<atem:parameter name="KEY">VALUE</atem:parameter>',),
    ),
    "inkling": Format(
        "inkling",
        (
            "<|message_model|>NAME<|content_invoke_tool_json|>",
            '{"name": "NAME", "args": JSON}',
            "<|end_message|>",
        ),
    ),
}
EVERY_FORMAT = FORMATS | MESSAGE_FORMATS


def exactly(value):
    """A form in which key order is ignored and 1, 1.0, true and "1" all differ."""
    return json.dumps(value, sort_keys=True)


def decoded(calls):
    return [(call.function.name, json.loads(call.function.arguments)) for call in calls or ()]
