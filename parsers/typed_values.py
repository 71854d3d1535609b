"""Gives a tagged value the type that its tool's schema declares. When in doubt it stays text."""

from collections.abc import Callable, Mapping
from typing import Any

from parsers import json_text
from parsers.cursor import Tools

_DECODED_TYPES = {"integer", "number", "boolean", "array", "object"}
Decode = Callable[[str], Any]
"""Raises ValueError for a text that is not one value."""


def typed_arguments(
    tools: Tools, name: str, texts: dict[str, str], decode: Decode = json_text.decode
) -> dict[str, Any]:
    parameters = _parameters(tools, name)
    properties = _child(parameters, "properties")
    return {
        key: _typed(text, _allowed_types(_child(properties, key), parameters), decode)
        for key, text in texts.items()
    }


def _typed(text: str, allowed: set[str], decode: Decode) -> Any:
    if "null" in allowed and text in ("null", "None"):
        return None
    if "string" in allowed or not allowed & _DECODED_TYPES:
        return text
    stripped = text.strip()
    if "boolean" in allowed and stripped in ("True", "False"):
        return stripped == "True"
    try:
        return decode(stripped)
    except ValueError:
        return text


def _parameters(tools: Tools, name: str) -> object:
    for tool in tools:
        function = _child(tool, "function") or tool  # Chat templates take both shapes.
        if _child(function, "name") == name:
            return _child(function, "parameters")
    return None


def _allowed_types(schema: object, root: object) -> set[str]:
    allowed: set[str] = set()
    pending, followed = [schema], set()
    while pending:
        schema = pending.pop()
        declared = _child(schema, "type")
        names = declared if isinstance(declared, list | tuple) else [declared]
        allowed.update(name for name in names if isinstance(name, str))
        for union in ("anyOf", "oneOf"):
            pending.extend(_child(schema, union) or ())
        reference = _child(schema, "$ref")
        if isinstance(reference, str) and reference.startswith("#/") and reference not in followed:
            followed.add(reference)
            target = root
            for step in reference.split("/")[1:]:
                target = _child(target, step)
            pending.append(target)
    return allowed


def _child(owner: object, key: str) -> Any:
    # A schema may be `true`, or missing altogether.
    return owner.get(key) if isinstance(owner, Mapping) else None
