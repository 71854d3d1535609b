"""The sample cases. cases.jsonl and tools.json are model-written and model-labelled.

They imitate kinds of fault and are not recorded model output. A case's `content` is not compared
when it is `malformed`.
"""

import json
from pathlib import Path

import pytest

from parsers import get_parser

HERE = Path(__file__).parent
TOOLS = json.loads((HERE / "tools.json").read_bytes())
CASES = [json.loads(line) for line in (HERE / "cases.jsonl").read_bytes().splitlines()]


def exactly(value):
    """A form in which key order is ignored and 1, 1.0, true and "1" all differ."""
    return json.dumps(value, sort_keys=True)


def decoded(calls):
    return [(call.function.name, json.loads(call.function.arguments)) for call in calls or ()]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_case(case):
    parser = get_parser(case["parser"])
    content, calls = parser.parse(case["text"], TOOLS)
    assert exactly(decoded(calls)) == exactly([(c["name"], c["arguments"]) for c in case["calls"]])
    assert bool(parser.read(case["text"], TOOLS).malformed) == case["malformed"]
    if not case["malformed"]:
        assert content == case["content"]
