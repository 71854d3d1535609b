import json

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from environments.data.text_files import InputError
from environments.data.yaml_files import MAX_DEPTH, MAX_VALUES, is_too_deep, parse_yaml
from tests.strategies import json_values, soup, spliced

PIECES = [
    *"[]{},:#'\"\\|>?-&*!%@\t\n\x07 ",
    ": ",
    "- ",
    "&a ",
    "*a ",
    "<<: ",
    "---\n",
    "\\U",
    "\\u",
]
PIECES += ["0x_", "0b_", "2024-13-45", "1:2", ".inf", "~", "=", "99999999", "d800", "%YAML 1."]
PIECES += [
    f"!!{tag} "
    for tag in ["int", "float", "bool", "timestamp", "binary", "set", "omap", "pairs", "map", "seq"]
]
VALUES = json_values(st.text())


def nested(depth, inner=""):
    return "[" * depth + inner + "]" * depth


@given(VALUES, st.booleans(), st.booleans())
def test_what_yaml_writes_is_read_back(value, flow, as_it_is):
    # The second of two is written as an alias.
    text = yaml.safe_dump([value, value], default_flow_style=flow, canonical=as_it_is)
    assert parse_yaml(text, "c.yaml") == [value, value]


@given(soup(PIECES) | spliced(VALUES.map(yaml.safe_dump), soup(PIECES, 3)))
def test_any_text_is_read_or_refused_with_its_line(text):
    try:
        value = parse_yaml(text, "c.yaml")
    except InputError as error:
        assert str(error).startswith("c.yaml, line ") and "\n" not in str(error)
    else:
        assert not is_too_deep(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (nested(MAX_DEPTH + 1), "line 1: lists and mappings are nested"),
        (f"- &a {nested(20)}\n- {nested(MAX_DEPTH - 20, '*a')}", "line 2: lists and mappings"),
        ("a: &a\n  <<: *a", "line 2: an alias lies inside"),
        (f"- &a {'x' * 50_000}\n- [{'*a,' * 90}]", "line 2: it holds over 4 MiB"),
        ("a: " + "1:" * 99 + "1", "a number has over 100 characters"),
        ("a: 1\nb: 2024-13-45", "line 2: the value is not a valid timestamp"),
        ("a: !!bool maybe", "not a valid bool"),
        ('a: "C:\\U99999999"', "an escape or a version number is out of range"),
        ('a: "\\ud83d"', "half of a surrogate pair"),
        ("a:\n\tb: 1", "line 2: YAML is indented with spaces"),
        ("a: 1\nb: \x07", "line 2: it holds a control character"),
        ("a: 'open\nb: 1\nc: 2", "quoted scalar from line 1"),
        ("a: 1\nb:\xa02\nc: 3", "Line 2 has a no-break space"),
        ("a: {b: 1, b: 2}", "b is set twice"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_is_named(text, message):
    with pytest.raises(InputError, match=message):
        parse_yaml(text, "c.yaml")


def test_the_limits_themselves_are_allowed():
    deepest = parse_yaml(nested(MAX_DEPTH), "c.yaml")
    assert not is_too_deep(deepest) and is_too_deep([deepest])
    hundreds = f"[&a [{'0,' * 99}], {'*a,' * (MAX_VALUES // 100 - 2)}{'0,' * 99}"
    assert len(parse_yaml(hundreds + "]", "c.yaml")) == 298
    with pytest.raises(InputError, match="over 20,000 values"):
        parse_yaml(hundreds + "0]", "c.yaml")


def test_a_merged_key_may_be_set_again():
    text = "a: &a {x: 1, y: 2}\nb: &b {<<: *a, x: 3}\nc: {<<: *b}"
    assert parse_yaml(text, "c.yaml")["c"] == {"x": 3, "y": 2}


def test_an_emoji_that_json_escaped_is_one_character():
    assert parse_yaml(json.dumps({"a": "🌲"}), "c.yaml") == {"a": "🌲"}
