"""Reads a prompt as data sets keep it: text, or a list of messages in one of the usual shapes."""

import ast
import json
import re
from contextlib import suppress
from typing import Any

from environments.data.rows import Row
from environments.messages import Message

Prompt = str | list[Message]

_ROLES = {"human": "user", "gpt": "assistant", "model": "assistant", "developer": "system"}
_KEPT = ("tool_calls", "tool_call_id", "name", "reasoning_content")


def structured(value: Any) -> Any:
    """A CSV cell holds a list or a mapping as JSON, or as Python or numpy print it."""
    if not isinstance(value, str) or not value.lstrip().startswith(("[", "{")):
        return value
    with suppress(ValueError, RecursionError):
        return json.loads(value)
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return ast.literal_eval(re.sub(r"}\n\s*{", "}, {", value.strip()))
    return value


def as_messages(value: Any) -> list[Any] | None:
    value = structured(value)
    if isinstance(value, list) and value and all(isinstance(entry, dict) for entry in value):
        return value if {"role", "from"} & value[0].keys() else None
    return None


def read_conversation(row: Row, column: str) -> Prompt:
    entries = as_messages(row.get(column))
    if entries is None:
        return row.required(column)
    return [_message(row, f"{column}, message {n},", e) for n, e in enumerate(entries, 1)]


def read_prompt(row: Row, column: str) -> Prompt:
    return awaiting_reply(row, column, read_conversation(row, column))


def awaiting_reply(row: Row, column: str, prompt: Prompt) -> Prompt:
    if not isinstance(prompt, str) and (not prompt or prompt[-1]["role"] not in ("user", "tool")):
        row.refuse(f"{column} must end with a message of the user, for the model to reply to")
    if not isinstance(prompt, str) and not any(message["content"].strip() for message in prompt):
        row.refuse(f"{column} is empty")
    return prompt


def prompt_content(prompt: Prompt) -> list[tuple[str, str]]:
    """Normalises a prompt, ignoring white space and whether it is text or one message."""
    messages = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
    return [(message["role"], " ".join(message["content"].split())) for message in messages]


def _message(row: Row, place: str, entry: dict[str, Any]) -> Message:
    # In a table, each message has the keys of all the others too, with nothing under them.
    entry = {key: value for key, value in entry.items() if value is not None}
    role = str(entry.get("role", entry.get("from", ""))).strip().lower()
    role = _ROLES.get(role, role)
    if role not in ("system", "user", "assistant", "tool"):
        row.refuse(f"{place} has the role {role!r}, not system, user, assistant or tool")
    content = entry.get("content", entry.get("value", "" if "tool_calls" in entry else None))
    if isinstance(content, list):
        texts = [part.get("text") if isinstance(part, dict) else part for part in content]
        if not all(isinstance(text, str) for text in texts):
            row.refuse(f"{place} holds more than text. Images and audio are not supported")
        content = "".join(map(str, texts))
    if not isinstance(content, str):
        row.refuse(f"{place} needs text as its content, not {content!r:.60}")
    text = Row(row.where, {"content": content}).text("content") or content
    return {"role": role, "content": text, **{key: entry[key] for key in _KEPT if entry.get(key)}}
