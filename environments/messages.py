"""Chat messages in OpenAI's shape, and when two of them say the same."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from parsers import json_text
from parsers.media import media_in

Message = dict[str, Any]
Tools = list[dict[str, Any]]

MALFORMED_CALL = "malformed_tool_call"
"""Stands for a call that could not be read, so that its error result answers a call."""


class ChatServer(Protocol):
    """What an agent talks to. The request and the reply have the shapes of OpenAI's chat API."""

    async def chat_completion(self, *, messages: Any, **request: Any) -> Any: ...


@dataclass(frozen=True)
class Demonstration:
    """A conversation for a warm start. A reply has `tool_calls`, or writes them out as text."""

    messages: list[Message]
    tools: Tools


def as_message(message: Any) -> Message:
    """Callers often put a response's message object straight back into their list."""
    return message if isinstance(message, dict) else message.model_dump(exclude_none=True)


def text_of(message: Message) -> str:
    content = message.get("content")
    if isinstance(content, list):
        return "".join(str(part.get("text", "")) for part in content if isinstance(part, dict))
    return content if isinstance(content, str) else ""


def call_arguments(call: Mapping[str, Any]) -> dict[str, Any] | None:
    """None unless they are an object in strict JSON, within the limits that the parsers set."""
    arguments = call["function"].get("arguments") or {}
    try:
        arguments = json_text.decode(arguments.strip()) if isinstance(arguments, str) else arguments
    except ValueError:
        return None
    return arguments if isinstance(arguments, dict) else None


def same_message(first: Message, second: Message) -> bool:
    """Allows for what clients do to a reply as they echo it: trimming, and re-encoding JSON."""
    if first == second:
        return True
    return not (media_in(first) or media_in(second)) and _meaning(first) == _meaning(second)


def _meaning(message: Message) -> tuple[Any, ...]:
    content = message.get("content") or ""
    if isinstance(content, list):
        content = "".join(part.get("text", "") for part in content)
    if message["role"] != "assistant":
        return message["role"], content
    functions = [call["function"] for call in message.get("tool_calls") or ()]
    calls = [
        (f["name"], _decoded(f["arguments"])) for f in functions if f["name"] != MALFORMED_CALL
    ]
    return "assistant", content.strip(), calls


def _decoded(arguments: Any) -> Any:
    try:
        return json.loads(arguments)
    except (TypeError, ValueError, RecursionError):
        return arguments
