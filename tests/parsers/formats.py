"""Writes calls in each format, independently of the parsers."""

import json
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

    def call(self, name: str, arguments: dict[str, Any], gap: str = "", **dumps: Any) -> str:
        written = []
        for part in self.parts:
            if part == "PAIRS":
                written += [self._pair(key, value, gap) for key, value in arguments.items()]
            else:
                written.append(
                    part.replace("NAME", name).replace("JSON", json.dumps(arguments, **dumps))
                )
        return gap.join(written)

    def wrap(self, *calls: str) -> str:
        return "".join([self.section[0], *calls, self.section[1]])

    def _pair(self, key: str, value: Any, gap: str) -> str:
        text = value if isinstance(value, str) else json.dumps(value)
        return gap.join(self.pair).replace("KEY", key).replace("VALUE", text)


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
}


def exactly(value):
    """A form in which key order is ignored and 1, 1.0, true and "1" all differ."""
    return json.dumps(value, sort_keys=True)


def decoded(calls):
    return [(call.function.name, json.loads(call.function.arguments)) for call in calls or ()]
