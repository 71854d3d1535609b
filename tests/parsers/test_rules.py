"""Each shared rule, tried against every format. The expectations are model-labelled."""

import pytest

from parsers import get_parser
from tests.parsers.formats import FORMATS, decoded

GOOD = ("ping", {"host": "a"})
OTHER = ("list_jobs", {})
JSON_FORMATS = [name for name, form in FORMATS.items() if not (form.pair or form.spell)]
CLOSED_FORMATS = [name for name in FORMATS if not name.startswith(("mistral", "llama"))]
BAD_JSON = [
    "{'a': 'b'}",
    '{"a": "b",}',
    '{"a": [1,]}',
    r'{"a": "\d"}',
    r'{"a": "\u12"}',
    '{"a": "line\nbreak"}',
    '{"a": "say "hi" now"}',
    '{"a": "b}',
    '{"a" "b"}',
    "{a: 1}",
    '{"a": 01}',
    '{"a": True}',
    '{"a": NaN}',
    '{"a": Infinity}',
    '{"a": -Infinity}',
    '{"a": 1e999}',
    '{"a": ' + "9" * 4301 + "}",
    '{"a": ' + "[" * 5000 + "]" * 5000 + "}",
    '{"a": "<think>",}',
    '{"a": "</think>",}',
    "{'a': '<think>'}",
    "{'a': '</think>'}",
    '{"a": {"name": "rm", "arguments": {}},}',
    '{"a": "[TOOL_CALLS]rm{} <tool_call>",}',
]


@pytest.fixture(params=FORMATS)
def form(request):
    return FORMATS[request.param]


def read(form, text, **options):
    return get_parser(form.parser).read(text, **options)


def written(form, *calls):
    return form.wrap(*(form.call(*call) for call in calls))


def with_arguments(form, json):
    return form.call("bad", {}).replace("{}", json)


@pytest.mark.parametrize("text", ["", " \n", "Done.", ' {"a": 1} <b> [1] { } '])
def test_plain_text_is_content(form, text):
    assert get_parser(form.parser).parse(text) == (text.strip() or None, None)


def test_content_is_joined_unchanged_and_repeats_are_kept(form):
    call = written(form, GOOD)
    reply = read(form, f" A {call}\nB{call}C \n")
    assert (reply.content, decoded(reply.calls)) == ("A \nBC", [GOOD, GOOD])
    assert len({call.id for call in reply.calls}) == 2


@pytest.mark.parametrize("opening", ["<think>", ""])
def test_nothing_in_reasoning_is_a_call_or_malformed(form, opening):
    thought = f"Try {written(form, OTHER)} or {form.call(*GOOD).split('host')[0]} no."
    reply = read(form, f"{opening}{thought}</think>\n{written(form, GOOD)}")
    assert reply.content == f"{opening}{thought}</think>"
    assert (reply.reasoning, decoded(reply.calls), reply.malformed) == (thought, [GOOD], ())


def test_a_draft_dropped_at_any_point_is_still_reasoning(form):
    draft = form.section[0] + form.call(*GOOD)
    for cut in range(len(draft)):
        reply = read(form, f"{draft[:cut]} no.\n</think>{written(form, GOOD)}")
        assert (decoded(reply.calls), reply.malformed) == ([GOOD], ()), draft[:cut]
        assert reply.content == f"{draft[:cut]} no.\n</think>".strip()


def test_an_unclosed_block_runs_to_the_end(form):
    reply = read(form, f"{written(form, GOOD)}<think>{written(form, OTHER)}")
    assert (decoded(reply.calls), reply.reasoning) == ([GOOD], written(form, OTHER))


@pytest.mark.parametrize("first", ["a</think>", "<think>a</think>", "<think></think>"])
def test_only_the_first_closing_tag_reaches_back(form, first):
    reply = read(form, f"{first}{written(form, GOOD)}b</think>")
    assert (reply.content, decoded(reply.calls)) == (f"{first}b</think>", [GOOD])


def test_several_blocks_are_reported_together(form):
    reply = read(form, f"a\n</think>{written(form, GOOD)}<think> b </think>c")
    assert (reply.reasoning, decoded(reply.calls)) == ("a\nb", [GOOD])


def test_a_block_that_the_prompt_opened(form):
    call = written(form, GOOD)
    cut = read(form, f"Try {call}", in_reasoning=True)
    assert (cut.content, cut.reasoning, cut.calls) == (f"Try {call}", f"Try {call}", ())
    closed = read(form, f"<think>a</think>{call}", in_reasoning=True)
    assert (closed.reasoning, decoded(closed.calls)) == ("a", [GOOD])


@pytest.mark.parametrize("tag", ["<think>", "</think>", "[/THINK]", "<longcat_think>"])
def test_reasoning_tags_in_arguments_are_data(form, tag):
    tagged = ("grep", {"for": f"a {tag} b"})
    reply = read(form, written(form, GOOD, tagged, OTHER))
    assert (decoded(reply.calls), reply.reasoning) == ([GOOD, tagged, OTHER], None)
    cut = read(form, written(form, GOOD, tagged).rpartition(" b")[0])
    assert (decoded(cut.calls), cut.reasoning, len(cut.malformed)) == ([GOOD], None, 1)


def test_an_opening_tag_in_an_unclosed_argument_hides_no_later_call(form):
    bad = form.call("grep", {"for": "<think> END"}).partition("END")[0]
    assert decoded(read(form, form.wrap(bad, form.call(*GOOD))).calls) == [GOOD]


def test_an_opening_tag_in_arguments_does_not_pair_with_a_later_closing_tag(form):
    assert read(form, written(form, ("grep", {"for": "<think>"})) + "</think>").calls == ()


def test_reasoning_after_a_malformed_call_is_reasoning(form):
    text = f"{written(form, ('a b', {'k': 'v'}))}<think>{written(form, OTHER)}</think>"
    reply = read(form, text + written(form, GOOD))
    assert (decoded(reply.calls), len(reply.malformed)) == ([GOOD], 1)


@pytest.mark.parametrize("gap", ["", "\n", "; "])
def test_a_call_cut_anywhere_costs_only_itself(form, gap):
    whole = form.call("write", {"path": 'a"\\b', "lines": [1, {"x": None}], "text": "é\n"})
    for cut in range(max(len(form.parts[0].partition(":")[0]), 1), len(whole)):
        start = form.section[0] + form.call(*OTHER) + whole[:cut]
        reply = read(form, start)
        assert (decoded(reply.calls), len(reply.malformed)) == ([OTHER], 1), start
        assert whole[:cut].strip() in reply.content
        if form.parser.startswith("llama") and not gap and start.rstrip()[-1] in ":[,":
            continue  # The next object is then a value inside the malformed call.
        for following in (GOOD, OTHER):
            reply = read(form, start + gap + form.call(*following) + form.section[1])
            assert (decoded(reply.calls), len(reply.malformed)) == ([OTHER, following], 1), start


@pytest.mark.parametrize("name", ["", " ", "a b", "a/b", "a()"])
def test_a_bad_name_is_malformed(form, name):
    reply = read(form, written(form, GOOD, (name, {"k": "v"}), OTHER))
    assert (decoded(reply.calls), len(reply.malformed)) == ([GOOD, OTHER], 1)


@pytest.mark.parametrize("name", ["a.b-c_d", "functions.x", "function", "7", "天气", " padded "])
def test_a_name_is_kept_whole(form, name):
    assert decoded(read(form, written(form, (name, {}))).calls) == [(name.strip(), {})]


@pytest.mark.parametrize("json", BAD_JSON, ids=lambda json: json[:24])
@pytest.mark.parametrize("form", JSON_FORMATS, indirect=True)
def test_bad_json_is_never_repaired(form, json):
    bad = with_arguments(form, json)
    reply = read(form, form.wrap(form.call(*GOOD), bad, form.call(*OTHER)))
    assert (decoded(reply.calls), reply.reasoning) == ([GOOD, OTHER], None)
    (malformed,) = reply.malformed
    assert malformed.text[:20] in bad
    assert len(malformed.text) <= 500
    assert len(malformed.reason) < 200


@pytest.mark.parametrize("json", ["[1]", "3", "null", '"{}"'])
@pytest.mark.parametrize("form", JSON_FORMATS, indirect=True)
def test_arguments_must_be_an_object(form, json):
    reply = read(form, form.wrap(with_arguments(form, json), form.call(*GOOD)))
    assert decoded(reply.calls) == [GOOD]
    assert len(reply.malformed) == (0 if form.parser.startswith("llama") else 1)


@pytest.mark.parametrize("form", CLOSED_FORMATS, indirect=True)
def test_stray_text_before_the_closing_marker_is_malformed(form):
    bad = form.call(*GOOD).replace(form.parts[-1], " oops" + form.parts[-1])
    reply = read(form, form.wrap(bad, form.call(*OTHER)))
    assert (decoded(reply.calls), reply.content) == ([OTHER], bad)
    assert "found 'oops" in reply.malformed[0].reason


@pytest.mark.parametrize("form", JSON_FORMATS, indirect=True)
def test_values_at_the_limits_survive(form):
    nested = []
    for _ in range(500):
        nested = [nested]
    call = ("keep", {"deep": nested, "big": 10**4299, "lone": "\ud800"})
    (parsed,) = read(form, form.wrap(form.call(*call, ensure_ascii=False))).calls
    assert decoded([parsed]) == [call]
    assert b"\\ud800" in parsed.function.arguments.encode()
