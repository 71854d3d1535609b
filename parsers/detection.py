"""Names the parser for a chat template, and refuses a template whose format it does not know.

The template's source is read, never run. Formats borrow each other's outer tags, so one marker is
never enough: a signature also names what lies inside the call.
"""

import re
from typing import NamedTuple

from parsers.registry import list_parsers


class _Signature(NamedTuple):
    parser: str
    present: tuple[str, ...]  # Patterns that must all occur.
    absent: tuple[str, ...] = ()


_JSON_CALL = (r'\{\s*"(?:name|arguments)"\s*:', r'"arguments"\s*:')
_LLAMA_CALL = (r'\{"name":', r'"parameters":')
_GLM_CALL = ("<tool_call>", "<arg_key>", "<arg_value>")
_DEEPSEEK_CALL = ("<｜tool▁call▁begin｜>", "<｜tool▁sep｜>")
_FENCED = r"(?s)<｜tool▁sep｜>.{0,200}```json"

# The first that fits wins.
_SIGNATURES = (
    _Signature("qwen3_coder", ("<tool_call>", "<function=", "<parameter=")),
    _Signature("glm47", (*_GLM_CALL, r"""</arg_key>(?:<arg_value>|["'])""")),
    _Signature("glm45", _GLM_CALL),
    _Signature("longcat", ("<longcat_tool_call>", *_JSON_CALL), ("<longcat_arg_key>",)),
    _Signature("hermes", ("<tool_call>", *_JSON_CALL), ("<function=", "<tool_calls>")),
    _Signature("deepseek_v41", ("<｜DSML｜ invoke",)),
    _Signature("deepseek_v4", ("｜DSML｜", "invoke name=", "tool_calls>")),
    _Signature("deepseek_v32", ("｜DSML｜", "invoke name=", "function_calls>")),
    _Signature("deepseek_v3", (*_DEEPSEEK_CALL, _FENCED)),
    _Signature("deepseek_v3_1", _DEEPSEEK_CALL, ("｜DSML｜",)),
    _Signature("kimi_k2", (r"<\|tool_call_begin\|>", r"<\|tool_call_argument_begin\|>")),
    _Signature("mistral", (r"\[TOOL_CALLS\]", r"\[ARGS\]|\[AVAILABLE_TOOLS\]")),
    _Signature("llama3_json", (r"<\|start_header_id\|>", *_LLAMA_CALL), ("<TOOLCALL>",)),
    _Signature("llama4_json", (r"<\|header_start\|>", *_LLAMA_CALL)),
    _Signature("nemotron_json", (r"<TOOLCALL>\[", *_JSON_CALL)),
    _Signature("gemma4", (r"<\|tool_call>call:",)),
    _Signature("lfm2", (r"<\|tool_call_start\|>\[",)),
    _Signature("olmo3", ("<function_calls>", r"""['"]\(['"]"""), ("invoke name=",)),
    _Signature("harmony", (r"<\|channel\|>commentary", r"<\|call\|>")),
    _Signature("muse", ("<atem:invoke", r"<\|message\|>")),
    _Signature("inkling", (r"<\|content_invoke_tool_json\|>",)),
)
_LFM2_TOOL_LIST = re.compile(r"List of tools: (?:<\|tool_list_start\|>)?\[")
_COMMENT = re.compile(r"\{#.*?#\}", re.DOTALL)


def detect_parser(chat_template: str) -> str:
    """The name of the parser for the tool calls that this template writes."""
    if not isinstance(chat_template, str | None):
        raise TypeError(f"Expected a chat template's text, not {type(chat_template).__name__}")
    source = _COMMENT.sub("", chat_template or "").replace('\\"', '"')
    for parser, present, absent in _SIGNATURES:
        if all(re.search(pattern, source) for pattern in present) and not any(
            re.search(pattern, source) for pattern in absent
        ):
            return parser
    raise ValueError(
        "No known tool-call format was found in the chat template. "
        f"Name a parser or register your own. Known: {', '.join(list_parsers())}"
    )


def parser_for_tool_list(chat_template: str) -> str | None:
    """The first LFM2 templates write no calls. Their family shows in how they list the tools."""
    return "lfm2" if _LFM2_TOOL_LIST.search(chat_template) else None
