"""Keeps keys out of the settings and the text that get saved or shown."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

REDACTED = "<redacted>"
SHORTEST_SECRET = 8
"""Shorter values are stand-ins such as EMPTY, and blanking them would garble ordinary text."""
_SECRET_NAME = re.compile(r"(^|[_-])(api[_-]?key|secret|password|token|authorization)$", re.I)


def is_secret(name: object) -> bool:
    return bool(_SECRET_NAME.search(str(name)))


def redact(value: Any) -> Any:
    """A config with the values of keys such as `api_key` taken out."""
    if isinstance(value, Mapping):
        return {k: REDACTED if v and is_secret(k) else redact(v) for k, v in value.items()}
    return [redact(inner) for inner in value] if isinstance(value, list) else value


def secrets_in(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            if is_secret(name) and isinstance(inner, str):
                yield inner.strip()
            yield from secrets_in(inner)
    elif isinstance(value, list):
        for inner in value:
            yield from secrets_in(inner)


def blank(value: Any, secrets: Collection[str]) -> Any:
    """Takes the secrets out of a text, or out of every text within JSON values."""
    if isinstance(value, str):
        for secret in secrets:
            if len(secret) >= SHORTEST_SECRET:
                value = value.replace(secret, REDACTED)
        return value
    if isinstance(value, Mapping):
        return {name: blank(inner, secrets) for name, inner in value.items()}
    return [blank(inner, secrets) for inner in value] if isinstance(value, list) else value
