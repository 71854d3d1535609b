"""Reads a prompt as data sets keep it: text, or a list of messages in one of the usual shapes."""

import ast
import json
import re
from contextlib import suppress
from typing import Any

from environments.data.rows import Row
from environments.messages import Message
from parsers.media import ONLY_TEXT, media_in

Prompt = str | list[Message]

_ROLES = {"human": "user", "gpt": "assistant", "model": "assistant", "developer": "system"}
_KEPT = ("tool_calls", "tool_call_id", "name", "reasoning_content")
_MEDIA_COLUMN = re.compile(
    r"(\w+_)?(image|img|audio|video)s?(_\d+|_(url|path|file)s?|_bytes|_base64)?"
)
_INLINE_MEDIA = re.compile("^data:(image|audio|video)/")
_MEDIA_FILE = re.compile(
    rf"{_INLINE_MEDIA.pattern}|"
    r"\.(png|jpe?g|gif|webp|bmp|tiff?|wav|mp3|flac|ogg|m4a|mp4|mov|avi|mkv|webm)(\?|$)",
    re.IGNORECASE,
)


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


def refuse_media(row: Row) -> None:
    """The model would be asked about a picture that it never sees."""
    # A task with a check has a sandbox, where a tool may well work on a file of that name.
    in_text = _INLINE_MEDIA if row.get("check", "check_command") else _MEDIA_FILE

    def is_media(value: Any) -> bool:
        if isinstance(value, list):
            return any(map(is_media, value))
        if isinstance(value, str):  # It may also be a caption, or name a sandbox's image.
            return bool(in_text.search(value.strip()))
        return not isinstance(value, int | float | None)

    for column in filter(_MEDIA_COLUMN.fullmatch, row.values):
        if is_media(structured(row.get(column))):
            row.refuse(f"{column} holds an image, audio or video. Only text is supported")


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
    if media := media_in(entry | {"content": content}):
        row.refuse(f"{place} holds more than text ({media}). {ONLY_TEXT}")
    if isinstance(content, list):
        texts = [part.get("text") if isinstance(part, dict) else part for part in content]
        if not all(isinstance(text, str) for text in texts):
            row.refuse(f"{place} holds more than text. {ONLY_TEXT}")
        content = "".join(map(str, texts))
    if not isinstance(content, str):
        row.refuse(f"{place} needs text as its content, not {content!r:.60}")
    text = Row(row.where, {"content": content}).text("content") or content
    return {"role": role, "content": text, **{key: entry[key] for key in _KEPT if entry.get(key)}}
