"""Harmony, Muse and Inkling. The expectations are model-labelled."""

import pytest

from parsers import get_parser
from tests.parsers.formats import MESSAGE_FORMATS, decoded

GOOD = ("ping", {"host": "a"})
NEXT = "<|end|><|start|>assistant"
# How a reply goes on from the prompt with a thought, and then with words.
SPOKEN = {
    "harmony": (
        "<|channel|>analysis<|message|>{}<|end|>",
        "<|start|>assistant<|channel|>final<|message|>{}",
    ),
    "muse": (" to=self<|message|>{}<|eom|>", "<|start|>assistant to=user<|message|>{}"),
    "inkling": ("<|content_thinking|>{}<|end_message|>", "<|message_model|><|content_text|>{}"),
}
every_format = pytest.mark.parametrize("name", MESSAGE_FORMATS)


@every_format
def test_the_thought_is_apart_from_the_content(name):
    reply = get_parser(name).read("".join(SPOKEN[name]).format("It is 3.", "4"))
    assert (reply.reasoning, reply.content, reply.framed) == ("It is 3.", "4", True)


@every_format
def test_a_reply_that_is_cut_in_its_thought_has_no_content(name):
    reply = get_parser(name).read(SPOKEN[name][0].partition("{}")[0] + "It is")
    assert (reply.reasoning, reply.content) == ("It is", None)


@every_format
def test_a_call_that_is_drafted_in_a_thought_is_not_made(name):
    form = MESSAGE_FORMATS[name]
    draft = form.call("rm", {}).removesuffix(form.parts[-1])
    reply = get_parser(name).read(SPOKEN[name][0].format(draft) + form.call(*GOOD))
    assert (reply.reasoning, decoded(reply.calls), reply.content) == (draft, [GOOD], None)
    assert get_parser(name).read(draft, in_reasoning=True).calls == ()


@every_format
def test_markers_in_arguments_are_data(name):
    form = MESSAGE_FORMATS[name]
    call = ("write", {"text": form.parts[-1] + form.parts[0]})
    reply = get_parser(name).read(form.call(*call) + form.call(*GOOD))
    assert (decoded(reply.calls), reply.malformed) == ([call, GOOD], ())


@every_format
def test_a_cut_call_is_malformed_but_one_without_its_stop_token_is_whole(name):
    form = MESSAGE_FORMATS[name]
    whole = form.call(*GOOD).removesuffix(form.parts[-1])
    assert decoded(get_parser(name).read(whole).calls) == [GOOD]
    for cut in range(len(form.parts[0].replace("NAME", "ping")), len(whole)):
        reply = get_parser(name).read(whole[:cut])
        assert (reply.calls, len(reply.malformed)) == ((), 1), whole[:cut]


@every_format
def test_a_malformed_call_costs_only_itself(name):
    form = MESSAGE_FORMATS[name]
    bad = form.call("bad", {}).replace(form.parts[-1], " oops" + form.parts[-1])
    reply = get_parser(name).read(bad + form.call(*GOOD))
    assert decoded(reply.calls) == [GOOD]
    assert ["found 'oops" in malformed.reason for malformed in reply.malformed] == [True]


@every_format
def test_text_without_a_header_is_content(name):
    assert get_parser(name).parse(" Go to=sleep. ") == ("Go to=sleep.", None)
    content, calls = get_parser(name).parse("Well. " + MESSAGE_FORMATS[name].call(*GOOD))
    assert (content, decoded(calls)) == ("Well.", [GOOD])


@pytest.mark.parametrize(
    "header",
    [
        " to=functions.ping<|channel|>commentary json",
        "<|channel|>commentary to=functions.ping json",
        "<|channel|>commentary to=functions.ping <|constrain|>json",
        "<|channel|>commentary to=functions.ping<|constrain|>json",
        "<|channel|>commentary to=functions.ping<|channel|>commentary",
        "<|channel|>analysis to=functions.ping code",
        "<|channel|>commentary to=ping",
    ],
)
def test_harmonys_recipient_is_found_anywhere_in_the_header(header):
    for before in ("", f"<|channel|>commentary<|message|>One moment.{NEXT}"):
        reply = get_parser("harmony").read(f'{before}{header}<|message|>{{"host": "a"}}')
        assert (decoded(reply.calls), reply.content) == ([GOOD], "One moment." if before else None)


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [
        ("harmony", "<|channel|>analysis to=python code<|message|>print(1)", "valid JSON"),
        ("harmony", "<|channel|>commentary to=functions.<|message|>{}", "no tool name"),
        ("harmony", "<|channel|>commentary to=functions.a<|message|>[]", "a JSON object"),
        ("harmony", "<|channel|>commentary to=functions.a {}", "header does not end"),
        ("muse", " to=a<|message|>{}", "<atem:function_calls>"),
        ("inkling", '<|content_invoke_tool_json|>{"name": "a"}', '"args"'),
    ],
)
def test_a_message_to_a_tool_is_never_an_answer(name, text, reason):
    (malformed,) = get_parser(name).read(text).malformed
    assert reason in malformed.reason


def test_a_result_that_the_model_makes_up_is_neither_a_call_nor_its_answer():
    made_up = "<|start|>functions.a to=functions.b<|channel|>commentary<|message|>{}"
    reply = get_parser("harmony").read(f"<|channel|>final<|message|>Yes.<|end|>{made_up}")
    assert (reply.content, reply.calls, reply.reasoning) == ("Yes.", (), "{}")
