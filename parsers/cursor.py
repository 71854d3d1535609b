"""Steps through one attempted call. Each step reads exactly what it expects or says why not."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from parsers.json_text import Broken, JsonText, OutOfRange

Tools = Sequence[Mapping[str, Any]]

_SPACE = re.compile(r"\s*+")
_NAME = re.compile(r"[\w.-]++")
_NAME_RULE = "The tool name must be made of letters, digits, dots, hyphens and underscores."


class Unreadable(Exception):
    """The attempted call is malformed. The message is for the model."""


def checked_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip():
        raise Unreadable("The call has no tool name.")
    if not _NAME.fullmatch(name.strip()):
        raise Unreadable(_NAME_RULE)
    return name.strip()


def checked_arguments(arguments: object) -> dict[str, Any]:
    if not isinstance(arguments, dict):
        raise Unreadable('The call needs "arguments" as a JSON object; use {} for none.')
    return arguments


class Cursor:
    """A position in a reply. Whitespace before anything that it reads is layout."""

    def __init__(self, text: str, tools: Tools | None) -> None:
        self.text = text
        self.tools = tools or ()
        self.json = JsonText(text)
        self.position = 0

    def sees(self, marker: str) -> bool:
        self.take(_SPACE)
        return self.text.startswith(marker, self.position)

    def accept(self, marker: str) -> bool:
        if found := self.sees(marker):
            self.position += len(marker)
        return found

    def expect(self, marker: str) -> None:
        if not self.accept(marker):
            raise self.lacks(marker)

    def take(self, pattern: re.Pattern[str]) -> str:
        """The text that `pattern` matches right here, which may be none."""
        match = pattern.match(self.text, self.position)
        if match is None:
            return ""
        self.position = match.end()
        return match.group()

    def name(self) -> str:
        self.take(_SPACE)
        if name := self.take(_NAME):
            return name
        raise self.lacks("a tool name")

    def skip_json(self) -> int:
        """Steps over one JSON value and returns where it starts."""
        self.take(_SPACE)
        start = self.position
        extent = self.json.measure(start)
        if isinstance(extent, Broken):
            self.position = extent.position
            raise self.lacks(f"valid JSON ({extent.expected})")
        self.position = extent.end
        return start

    def value(self) -> Any:
        start = self.skip_json()
        try:
            return self.json.decode(start)
        except OutOfRange as error:
            raise Unreadable(str(error)) from None

    def lacks(self, wanted: str) -> Unreadable:
        found = self.text[self.position : self.position + 30]
        return Unreadable(
            f"Expected {wanted}, but " + (f"found {found!r}." if found else "the reply ended.")
        )
