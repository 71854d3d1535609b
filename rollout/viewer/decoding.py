"""Decodes the JSON objects of a run's files, quickly."""

import json
from typing import Any, TypedDict

import msgspec


class _WithoutTokens(TypedDict, total=False):
    scores: Any
    messages: Any
    overrides: Any
    group_overrides: Any


class _Outcome(TypedDict, total=False):
    task: Any
    attempt: Any
    env: Any
    eval_set: Any
    reward: Any
    score: Any


_OUTCOME = msgspec.json.Decoder(_Outcome)
_WHOLE = msgspec.json.Decoder(dict)
_WITHOUT_TOKENS = msgspec.json.Decoder(_WithoutTokens)


def decode(line: bytes, skip_tokens: bool = False) -> dict[str, Any] | None:
    """None for a damaged line. A group is mostly token arrays, which a search need not build."""
    return _decode(line, _WITHOUT_TOKENS if skip_tokens else _WHOLE)


def decode_outcome(line: bytes) -> dict[str, Any] | None:
    """A sample's task and reward, without building its messages."""
    return _decode(line, _OUTCOME)


def _decode(line: bytes, decoder: "msgspec.json.Decoder[Any]") -> dict[str, Any] | None:
    try:
        return decoder.decode(line)
    except (ValueError, RecursionError):
        pass
    try:
        value = json.loads(
            line
        )  # Python also writes NaN and lone surrogates, which msgspec refuses.
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None
