"""Finds strict JSON values inside a longer text, in time linear in that text however often asked.

The standard decoder cannot do the finding: each of its errors counts lines from the start of the
document, it recurses, and it takes NaN. It only ever gets a value already known to be valid.
"""

import json
import math
import re
from typing import Any, NamedTuple

# Whatever is within these limits, `json.loads` reads back on a default interpreter.
MAX_DEPTH = 512
MAX_INTEGER_DIGITS = 4300

_STRING_BODY = r'(?:[^"\\\x00-\x1f]++|\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})*+'
_TOKEN = re.compile(
    rf"""[ \t\n\r]*+(?:
        (?P<mark>[{{}}\[\],:])
      | (?P<string>"{_STRING_BODY}")
      | (?P<scalar>-?(?:0|[1-9][0-9]*+)(?:\.[0-9]++)?(?:[eE][+-]?[0-9]++)?|true|false|null)
      | (?P<other>)
    )""",
    re.VERBOSE,
)
_STRING_START = re.compile(f'"{_STRING_BODY}')
_SURROGATE = re.compile("[\ud800-\udfff]")

# What may come next. Each doubles as the hint given when something else does.
_VALUE = "a value"
_FIRST_VALUE = "a value or ]"
_KEY = "a key in double quotes"
_FIRST_KEY = "a key in double quotes or }"
_COLON = "a colon"
_AFTER_ELEMENT = "a comma or ]"
_AFTER_MEMBER = "a comma or }"
_STRING_REST = "the rest of a string, with line breaks and backslashes escaped"

_CLOSES = {_FIRST_VALUE: "]", _AFTER_ELEMENT: "]", _FIRST_KEY: "}", _AFTER_MEMBER: "}"}


class Whole(NamedTuple):
    end: int
    depth: int


class Broken(NamedTuple):
    position: int
    expected: str


class OutOfRange(ValueError):
    """Valid JSON that Python programs could not read back."""


class JsonText:
    def __init__(self, text: str) -> None:
        self._text = text
        self._known: dict[int, Whole | Broken] = {}

    def measure(self, start: int) -> Whole | Broken:
        """Where the value at `start` ends, or where it stops being JSON."""
        if start not in self._known:
            unclosed: list[int] = []
            extent = self._known[start] = self._walk(start, unclosed)
            # They all break at the same place; walking each again would be quadratic.
            self._known.update(dict.fromkeys(unclosed, extent))
        return self._known[start]

    def decode(self, start: int) -> Any:
        """The value at `start`. Raises ValueError if there is none."""
        extent = self.measure(start)
        if isinstance(extent, Broken):
            raise ValueError(f"Expected {extent.expected}.")
        if extent.depth > MAX_DEPTH:
            raise OutOfRange(f"The JSON nests more than {MAX_DEPTH} levels deep.")
        return _DECODER.decode(self._text[start : extent.end])

    def _walk(self, start: int, unclosed: list[int]) -> Whole | Broken:
        text, expected, depth = self._text, _VALUE, 0
        for token in _TOKEN.finditer(text, start):
            kind, mark = token.lastgroup, token["mark"]
            wants_value = expected in (_VALUE, _FIRST_VALUE)
            wants_key = expected in (_KEY, _FIRST_KEY)
            if wants_key and kind == "string":
                expected = _COLON
            elif (expected, mark) in ((_COLON, ":"), (_AFTER_ELEMENT, ",")):
                expected = _VALUE
            elif (expected, mark) == (_AFTER_MEMBER, ","):
                expected = _KEY
            elif wants_value and mark in ("{", "["):
                unclosed.append(token.end() - 1)
                depth = max(depth, len(unclosed))
                expected = _FIRST_KEY if mark == "{" else _FIRST_VALUE
            elif mark == _CLOSES.get(expected, "") or (
                wants_value and kind in ("string", "scalar")
            ):
                if mark:
                    unclosed.pop()
                if not unclosed:
                    return Whole(token.end(), depth)
                expected = _AFTER_MEMBER if text[unclosed[-1]] == "{" else _AFTER_ELEMENT
            else:
                break
        position = token.start(kind or 0)
        if (wants_key or wants_value) and (string := _STRING_START.match(text, position)):
            return Broken(string.end(), _STRING_REST)
        return Broken(position, expected)


def decode(text: str) -> Any:
    """The one JSON value that is all of `text`. Raises ValueError otherwise."""
    document = JsonText(text)
    extent = document.measure(0)
    if isinstance(extent, Whole) and extent.end < len(text):
        raise ValueError("Text follows the value.")
    return document.decode(0)


def encode(value: Any) -> str:
    """Readable JSON that is always valid UTF-8: only lone surrogates are escaped."""
    return _SURROGATE.sub(lambda lone: f"\\u{ord(lone.group()):04x}", _ENCODER.encode(value))


def without_surrogates(text: str) -> str:
    """JSON escapes and undecodable file names leave lone surrogates, which tokenizers refuse."""
    if text.isascii():
        return text
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _integer(digits: str) -> int:
    if len(digits.lstrip("-")) > MAX_INTEGER_DIGITS:
        raise OutOfRange(f"An integer has more than {MAX_INTEGER_DIGITS} digits.")
    return int(digits)


def _finite(digits: str) -> float:
    if math.isinf(number := float(digits)):
        raise OutOfRange("A number is too large for a 64-bit float.")
    return number


_DECODER = json.JSONDecoder(parse_int=_integer, parse_float=_finite)
_ENCODER = json.JSONEncoder(ensure_ascii=False)
