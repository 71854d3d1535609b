"""The sample cases. cases.jsonl and tools.json are model-written and model-labelled.

They imitate kinds of fault and are not recorded model output. A case's `content` is not compared
when it is `malformed`.
"""

import json
from pathlib import Path

import pytest

from parsers import get_parser
from tests.parsers.formats import decoded, exactly

HERE = Path(__file__).parent
TOOLS = json.loads((HERE / "tools.json").read_bytes())
CASES = [json.loads(line) for line in (HERE / "cases.jsonl").read_bytes().splitlines()]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_case(case):
    parser = get_parser(case["parser"])
    content, calls = parser.parse(case["text"], TOOLS)
    assert exactly(decoded(calls)) == exactly([(c["name"], c["arguments"]) for c in case["calls"]])
    assert bool(parser.read(case["text"], TOOLS).malformed) == case["malformed"]
    if not case["malformed"]:
        assert content == case["content"]
