"""Renders OpenAI-shaped messages with a chat template, in the dialect that the template expects."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from parsers.media import ONLY_TEXT, media_in

Message = Mapping[str, Any]
Tools = Sequence[Mapping[str, Any]] | None


class TemplateError(ValueError):
    """The chat template cannot be bridged, or cannot render these messages."""


@dataclass(frozen=True)
class Dialect:
    """How a template wants tool calls spelled."""

    arguments_as_text: bool = False
    no_content: str | None = ""  # The content of a message that holds only calls.
    nine_character_ids: bool = False


class ChatTemplate:
    """A tokenizer's chat template with its options fixed."""

    def __init__(self, tokenizer: Any, options: Mapping[str, Any]) -> None:
        if not getattr(tokenizer, "chat_template", None):
            raise TemplateError("the tokenizer has no chat template")
        self._tokenizer = tokenizer
        self._options = dict(options)
        self.source = str(tokenizer.chat_template)

    def render(
        self, messages: Sequence[Message], tools: Tools = None, *, prompt: bool = True
    ) -> str:
        try:
            text: str = self._tokenizer.apply_chat_template(
                list(messages),
                tools=list(tools) if tools else None,
                add_generation_prompt=prompt,
                tokenize=False,
                **self._options,
            )
        except Exception as error:  # A template is a program, and can raise anything.
            roles = ", ".join(str(message.get("role")) for message in messages[-8:])
            raise TemplateError(f"the chat template fails on [{roles}]: {error}") from error
        return text


def in_dialect(messages: Sequence[Message], dialect: Dialect) -> list[dict[str, Any]]:
    """Copies of the messages with plain text content and calls as the template wants them."""
    names: dict[str, str] = {}
    shaped = []
    for original in messages:
        # Templates test for keys, so `tool_calls: None` would count as having calls.
        message = {key: value for key, value in original.items() if value is not None}
        if "role" not in message:
            raise ValueError(f"a message has no role, only the keys {sorted(message)}")
        if media := media_in(message):
            raise ValueError(f"only text parts are supported, not {media!r}. {ONLY_TEXT}")
        message["content"] = _text_of(message.get("content", ""))
        if calls := message.pop("tool_calls", None):
            names.update((call.get("id"), name_of(call)) for call in calls)
            message["tool_calls"] = [_call_in_dialect(call, dialect) for call in calls]
            message["content"] = message["content"] or dialect.no_content
        if "tool_call_id" in message:
            if message["tool_call_id"] in names:
                message.setdefault("name", names[message["tool_call_id"]])
            message["tool_call_id"] = _id_in_dialect(message["tool_call_id"], dialect)
        shaped.append(message)
    return shaped


def name_of(call: Mapping[str, Any]) -> str:
    name = (call.get("function") or {}).get("name")
    if not isinstance(name, str):
        raise ValueError(f"the tool call {call.get('id')!r} has no function name")
    return name


def _text_of(content: Any) -> str:
    if isinstance(content, str):
        return content
    if not isinstance(content, list | tuple):
        raise ValueError(f"content must be text or a list of parts, not {type(content).__name__}")
    for part in content:
        if not isinstance(part, Mapping) or not isinstance(part.get("text"), str):
            kind = part.get("type") if isinstance(part, Mapping) else type(part).__name__
            raise ValueError(f"only text parts are supported, not {kind!r}")
    return "".join(part["text"] for part in content)


def _call_in_dialect(call: Mapping[str, Any], dialect: Dialect) -> dict[str, Any]:
    name, arguments = name_of(call), call["function"].get("arguments") or {}
    if dialect.arguments_as_text and not isinstance(arguments, str):
        arguments = json.dumps(arguments, ensure_ascii=False)
    elif not dialect.arguments_as_text and isinstance(arguments, str):
        try:
            arguments = json.loads(arguments)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"the arguments of {name!r} are not JSON: {error}") from error
    return {
        "id": _id_in_dialect(call.get("id") or "", dialect),
        "type": "function",
        "function": {"name": name, "arguments": arguments},
    }


def _id_in_dialect(call_id: str, dialect: Dialect) -> str:
    if not dialect.nine_character_ids or (len(call_id) == 9 and call_id.isalnum()):
        return call_id
    return hashlib.sha256(ascii(call_id).encode()).hexdigest()[:9]
