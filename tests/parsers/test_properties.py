"""Seeded properties: written calls parse back, and no text breaks a parser."""

import json
import random
import re

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from benchmarks.parser_scaling import SHAPES
from parsers import get_parser, json_text, list_parsers
from parsers.reply import MALFORMED_TEXT_CHARS
from tests.parsers.formats import EVERY_FORMAT, FORMATS, decoded, exactly
from tests.strategies import json_values, soup, spliced

MARKERS = sorted({part for form in EVERY_FORMAT.values() for part in (*form.parts, *form.section)})
TAGS = ["<think>", "</think>", "[THINK]", "[/THINK]", "<longcat_think>", "</longcat_think>"]
PIECES = [*"{}[]\"'\\,:; \n\t\x00é森🌲\ud800", "null", "1", "True", "&lt;", "```", *TAGS, *MARKERS]
TYPES = {str: "string", int: "integer", float: "number", bool: "boolean", type(None): "null"}
TYPES |= {list: "array", dict: "object"}


def some_text(rng, pieces=PIECES, most=5):
    return "".join(rng.choices(pieces, k=rng.randint(0, most)))


def some_value(rng, depth=2):
    scalars = [None, rng.random() < 0.5, rng.randint(-(10**25), 10**25), rng.gauss(0, 1e9)]
    if depth and rng.random() < 0.3:
        values = [some_value(rng, depth - 1) for _ in range(rng.randint(0, 3))]
        return rng.choice([values, {some_text(rng): value for value in values}])
    return rng.choice([rng.choice(scalars), some_text(rng)])


def tool_for(name, arguments):
    properties = {key: {"type": TYPES[type(value)]} for key, value in arguments.items()}
    return {"function": {"name": name, "parameters": {"properties": properties}}}


def test_every_built_in_parser_has_a_format():
    assert {form.parser for form in EVERY_FORMAT.values()} == set(list_parsers())


@pytest.mark.parametrize("name", FORMATS)
def test_written_calls_parse_back(name):
    rng, form = random.Random(name), FORMATS[name]
    for _ in range(200):
        calls = [
            (f"{rng.choice(['a', 'b.c', 'd-e_f'])}{n}", {k: some_value(rng) for k in "xyz"[:size]})
            for n, size in enumerate(rng.choices(range(4), k=rng.randint(1, 3)))
        ]
        gap = rng.choice(["", "\n", " \r\n\t"])
        dumps = {"indent": rng.choice([None, 0, 2]), "ensure_ascii": rng.random() < 0.5}
        before = rng.choice(["", "Sure. ", "<think>hm</think>\n", "hm</think>"])
        after = rng.choice(["", "\n", " Done."])
        text = before + form.wrap(gap.join(form.call(*c, gap, **dumps) for c in calls)) + after
        reply = get_parser(form.parser).read(text, [tool_for(*call) for call in calls])
        assert exactly(decoded(reply.calls)) == exactly(calls), text
        # Only a section, or Llama's separator rule, makes whitespace between calls layout.
        kept = "" if form.section[0] or "llama" in name else gap * (len(calls) - 1)
        assert reply.content == ((before + kept + after).strip() or None)
        assert reply.malformed == ()


@pytest.mark.parametrize("name", EVERY_FORMAT)
def test_no_damage_makes_a_parser_raise_or_return_bad_json(name):
    rng, form = random.Random(name), EVERY_FORMAT[name]
    for _ in range(400):
        arguments = {"x": some_value(rng)}
        text = form.wrap(form.call("a", arguments) * 2)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + some_text(rng, most=2) + text[at + rng.choice([0, 1, 20]) :]
        reply = get_parser(form.parser).read(text, [tool_for("a", arguments)])
        for call in reply.calls:
            assert isinstance(json.loads(call.function.arguments.encode()), dict)
        assert all(bad.text.strip() in reply.content for bad in reply.malformed)


@pytest.mark.parametrize("name", SHAPES)
def test_adversarial_shapes_are_read(name):
    for shape in SHAPES[name]:
        text = shape.text(5000)
        assert len(get_parser(name).read(text).content or "") <= len(text)


def test_json_is_accepted_exactly_when_the_standard_decoder_accepts_it():
    rng = random.Random(0)
    pieces = [*'{}[]",: \n\\-.0e1', '"a"', '"a":', "true", "null", "\\u00e9", "[]", "{}", "٣"]
    accepted = 0
    for _ in range(20_000):
        text = json.dumps(some_value(rng))
        at = rng.randrange(len(text) + 1)
        text = (text[:at] + some_text(rng, pieces, 2) + text[at + rng.randint(0, 2) :]).strip()
        try:
            expected = json.dumps(json.loads(text), allow_nan=False)
        except ValueError:
            with pytest.raises(ValueError):
                json_text.decode(text)
        else:
            assert json.dumps(json_text.decode(text)) == expected
            accepted += 1
    assert 2000 < accepted < 18_000


EXTREMES = ["1e999", "-0", "NaN", "Infinity", "9" * 5000, "[" * 2000, "\\ud800", "\\u0000"]
SOUP = soup([*PIECES, *EXTREMES, "a", "x", '"name"', '"arguments"', "<parameter=x>"])
ARGUMENTS = st.dictionaries(
    st.from_regex(r"[a-z_][a-z0-9_]{0,4}", fullmatch=True), json_values(st.text()), max_size=3
)
ANY_FORMAT = st.sampled_from(sorted(EVERY_FORMAT)).map(EVERY_FORMAT.get)


@given(ANY_FORMAT, st.lists(ARGUMENTS, min_size=1, max_size=2), st.booleans())
def test_any_arguments_parse_back(form, arguments, ensure_ascii):
    # A tagged value cannot escape the format's own tags.
    assume(not (form.pair and re.search(r"</?\w", repr(arguments))))
    calls = [(f"tool{number}", each) for number, each in enumerate(arguments)]
    text = form.wrap(*(form.call(*call, ensure_ascii=ensure_ascii) for call in calls))
    reply = get_parser(form.parser).read(text, [tool_for(*call) for call in calls])
    assert exactly(decoded(reply.calls)) == exactly(calls)
    assert (reply.content, reply.malformed) == (None, ())


@given(ANY_FORMAT, st.sampled_from(sorted(TYPES.values())), st.booleans(), st.data())
def test_any_reply_gives_calls_that_can_be_stored(form, declared, in_reasoning, data):
    call = form.wrap(form.call("a", {"x": 12345}))
    with_value = SOUP.map(lambda value: call.replace("12345", value))
    text = data.draw(SOUP | with_value | spliced(st.just(call * 2), SOUP))
    tool = {"name": "a", "parameters": {"properties": {"x": {"type": declared}}}}
    reply = get_parser(form.parser).read(text, [tool], in_reasoning=in_reasoning)
    for name, arguments in decoded(reply.calls):
        assert name.encode() and isinstance(arguments, dict)
        json.dumps(arguments, allow_nan=False)
    assert all(call.function.arguments.encode() for call in reply.calls)
    assert all(bad.reason and len(bad.text) <= MALFORMED_TEXT_CHARS for bad in reply.malformed)


@given(
    st.sampled_from(sorted(FORMATS)).map(FORMATS.get), ARGUMENTS, st.sampled_from(["", "<think>"])
)
def test_a_call_drafted_in_an_open_thought_is_never_made(form, arguments, opener):
    text = opener + form.wrap(form.call("a", arguments))
    assume("think>" not in repr(arguments).lower() and "THINK]" not in repr(arguments))
    tools = [tool_for("a", arguments)]
    assert get_parser(form.parser).read(text, tools, in_reasoning=not opener).calls == ()
