"""Seeded properties: written calls parse back, and no text breaks a parser."""

import json
import random

import pytest

from benchmarks.parser_scaling import SHAPES
from parsers import get_parser, json_text, list_parsers
from tests.parsers.formats import FORMATS, decoded, exactly

MARKERS = sorted({part for form in FORMATS.values() for part in (*form.parts, *form.section)})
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
    assert {form.parser for form in FORMATS.values()} == set(list_parsers())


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


@pytest.mark.parametrize("name", FORMATS)
def test_no_damage_makes_a_parser_raise_or_return_bad_json(name):
    rng, form = random.Random(name), FORMATS[name]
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
