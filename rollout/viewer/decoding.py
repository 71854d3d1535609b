"""Decodes the JSON objects of a run's files, quickly."""

import json
from typing import Any, TypedDict

import msgspec


class _WithoutTokens(TypedDict, total=False):
    scores: Any
    messages: Any
    overrides: Any
    group_overrides: Any


_WHOLE = msgspec.json.Decoder(dict)
_WITHOUT_TOKENS = msgspec.json.Decoder(_WithoutTokens)


def decode(line: bytes, skip_tokens: bool = False) -> dict[str, Any] | None:
    """None for a damaged line. A group is mostly token arrays, which a search need not build."""
    try:
        return (_WITHOUT_TOKENS if skip_tokens else _WHOLE).decode(line)  # type: ignore[return-value]
    except (ValueError, RecursionError):
        pass
    try:
        value = json.loads(
            line
        )  # Python also writes NaN and lone surrogates, which msgspec refuses.
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None
