"""Detection is judged by what each real template writes, not by a list of expected names."""

import importlib.util
from pathlib import Path

import pytest
from jinja2 import TemplateError
from transformers.utils.chat_template_utils import render_jinja_template

from parsers import detect_parser, get_parser, list_parsers
from tests.parsers.formats import FORMATS, decoded

TEMPLATES = Path(importlib.util.find_spec("trl").origin).parent / "chat_templates"
PARAMETERS = {"type": "object", "properties": {"host": {"type": "string", "description": "Host"}}}
FUNCTION = {"name": "ping", "description": "Ping", "parameters": PARAMETERS}
TOOLS = [{"type": "function", "function": FUNCTION}]


def source(name):
    return (TEMPLATES / f"{name}.jinja").read_text(encoding="utf-8")


def written_calls(template):
    """The ways in which the template writes a turn that calls ping."""
    for arguments in ({"host": "far"}, '{"host": "far"}'):
        function = {"name": "ping", "arguments": arguments}
        call = {"id": "a1b2c3d4e", "type": "function", "function": function}
        for content in ("", None):
            turn = {"role": "assistant", "content": content, "tool_calls": [call]}
            chat = [{"role": "user", "content": "QUESTION"}, turn]
            try:
                (text,), _ = render_jinja_template(
                    [chat], TOOLS, chat_template=template, bos_token="", eos_token=""
                )
            except (TemplateError, TypeError, ValueError):
                continue
            yield text.rpartition("QUESTION")[2]


@pytest.mark.parametrize("name", sorted(path.stem for path in TEMPLATES.glob("*.jinja")))
def test_a_template_is_detected_exactly_when_a_parser_reads_what_it_writes(name):
    readers = {
        parser
        for text in written_calls(source(name))
        for parser in list_parsers()
        if decoded(get_parser(parser).read(text, TOOLS).calls) == [("ping", {"host": "far"})]
    }
    if readers:
        assert detect_parser(source(name)) in readers
    else:
        with pytest.raises(ValueError, match="No known tool-call format"):
            detect_parser(source(name))


@pytest.mark.parametrize(
    ("name", "parser"),
    [
        ("qwen2_5", "hermes"),
        ("qwen3_coder", "qwen3_coder"),
        ("llama3_1", "llama3_json"),
        ("mistral_medium_3_5", "mistral"),
        ("deepseekv3", "deepseek_v3"),
        ("deepseekv3_v5", "deepseek_v3_1"),
        ("glm4moe", "glm45"),
        ("glm4_7", "glm47"),
        ("gptoss", "harmony"),
        ("gemma4", "gemma4"),
        ("deepseekv4_1_flash", "deepseek_v41"),
        ("lfm2_2_5", "lfm2"),
        ("olmo3_instruct", "olmo3"),
    ],
)
def test_each_family_gets_its_own_parser(name, parser):
    assert detect_parser(source(name)) == parser


@pytest.mark.parametrize("name", ["lfm2", "llama3"])
def test_templates_without_calls_are_refused_with_the_known_names(name):
    with pytest.raises(ValueError, match=r"No known tool-call format.*hermes, inkling"):
        detect_parser(source(name))


@pytest.mark.parametrize(
    "parser", ["longcat", "kimi_k2", "nemotron_json", "deepseek_v32", "deepseek_v4"]
)
def test_formats_that_trl_has_no_template_for(parser):
    form = FORMATS[parser]
    assert detect_parser(form.wrap(form.call("{{ name }}", {}))) == parser


def test_llama_4_is_told_from_llama_3_by_its_header():
    template = source("llama3_1").replace("<|start_header_id|>", "<|header_start|>")
    assert detect_parser(template) == "llama4_json"


@pytest.mark.parametrize(
    "template", ["", None, "<tool_call>{{ name }}(x=1)", "{# [TOOL_CALLS]name[ARGS] #}"]
)
def test_a_borrowed_tag_or_a_comment_is_not_a_format(template):
    with pytest.raises(ValueError):
        detect_parser(template)
