"""Explains a config's validation errors, one line each, without showing a secret."""

import difflib
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

from environments.data.redaction import is_secret

MAX_FAULTS = 10
MAX_CHARS = 200


def explain(error: ValidationError, schema: type[BaseModel], prefix: str = "") -> str:
    lines = []
    for fault in error.errors()[:MAX_FAULTS]:
        key = prefix + ".".join(map(str, fault["loc"]))
        if fault["type"] == "extra_forbidden":
            lines.append(unknown_key(key, _keys(schema, prefix, key)))
        else:
            lines.append(explain_fault(fault, prefix))
    return _listed(lines, error.error_count())


def unknown_keys(keys: Sequence[str], known: Collection[str], prefix: str = "") -> str:
    return _listed([unknown_key(key, known, prefix) for key in keys[:MAX_FAULTS]], len(keys))


def _listed(lines: list[str], count: int) -> str:
    more = [f"and {count - len(lines):,} more"] if count > len(lines) else []
    return "\n".join([*lines, *more])


def _shown(text: str) -> str:
    """On one short line, whatever it holds."""
    line = text if text.isprintable() else repr(text)[1:-1]
    return line if len(line) <= MAX_CHARS else f"{line[:MAX_CHARS]}..."


def explain_fault(fault: Mapping[str, Any], prefix: str) -> str:
    # `api_key:sk-1`, without its space, reads as a section's text.
    is_section = fault["type"] in ("model_type", "dict_type")
    hidden = isinstance(fault["input"], dict | list) or any(map(is_secret, fault["loc"]))
    hidden = hidden or is_section
    key = prefix + ".".join(map(str, fault["loc"])) + ("" if hidden else f"={fault['input']!r}")
    hint = """, such as '["a", "b"]'""" if fault["type"] == "list_type" else ""
    if is_section and isinstance(fault["input"], str):
        hint = ". In YAML, write `key: value` with a plain space after the colon"
    return f"{_shown(key.rstrip('.'))}: {fault['msg'].removeprefix('Value error, ')}{hint}"


def unknown_key(key: str, known: Iterable[str], prefix: str = "") -> str:
    key, names = _shown(key), {name.lower(): name for name in known}
    close = difflib.get_close_matches(key.lower(), names, n=1, cutoff=0.7)
    hint = f". Did you mean {prefix}{_shown(names[close[0]])}?" if close else ""
    return f"unknown key {prefix}{key}{hint}"


def _keys(schema: type[BaseModel], prefix: str, given: str) -> Iterable[str]:
    """Below a mapping, keys go through the name that `given` has there."""
    for name, field in schema.model_fields.items():
        yield prefix + name
        below = f"{prefix}{name}."
        if get_origin(field.annotation) is dict:
            below += given.removeprefix(below).partition(".")[0] + "."
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from _keys(kind, below, given)
