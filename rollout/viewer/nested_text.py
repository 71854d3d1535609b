"""Finds the text inside JSON, however deep it lies and however often it was encoded."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any


def readings(text: str) -> Iterator[str]:
    """The text as it is, and then each string that it holds as JSON, without its escapes."""
    pending: list[Any] = [text]
    while pending:
        value = pending.pop()
        if isinstance(value, dict):
            pending += (*value, *value.values())
        elif isinstance(value, list):
            pending += value
        elif isinstance(value, str):
            yield value
            if "\\" in value:  # Without one, decoding would show nothing new.
                pending.append(_decoded(value))


def _decoded(text: str) -> Any:
    if text.lstrip()[:1] in '{["':
        with suppress(ValueError, RecursionError):
            return json.loads(text)
    return None
