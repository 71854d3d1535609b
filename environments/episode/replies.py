"""Turns a server's reply into the assistant message to keep, and the calls to answer."""

import uuid
from dataclasses import dataclass
from typing import Any

from environments.messages import MALFORMED_CALL, Message, Tools
from parsers import get_parser


@dataclass(frozen=True)
class Call:
    id: str
    name: str
    arguments: str
    unreadable: str | None = None
    """Why the parser could not read this attempt."""

    def in_message(self) -> dict[str, Any]:
        arguments = "{}" if self.unreadable else self.arguments
        function = {"name": self.name, "arguments": arguments}
        return {"id": self.id, "type": "function", "function": function}


def read_reply(reply: Any, tools: Tools) -> tuple[Message, list[Call]]:
    content, calls = _read(reply, tools)
    message: Message = {"role": "assistant", "content": content or ""}
    if calls:
        message["tool_calls"] = [call.in_message() for call in calls]
    if reasoning := reasoning_of(reply):
        message["reasoning_content"] = reasoning
    return message, calls


def _read(reply: Any, tools: Tools) -> tuple[str | None, list[Call]]:
    content, parsed = reply.content, reply.tool_calls or ()
    attempts = getattr(reply, "malformed_calls", None)
    unread = attempts is None and not parsed
    if unread and tools and "<tool_call>" in (content or ""):
        # The server has no tool parser of its own.
        again = get_parser("hermes").read(content, tools)
        content, parsed = again.content, again.calls
        attempts = [{"text": m.text, "reason": m.reason} for m in again.malformed]
    calls = [Call(call.id, call.function.name, call.function.arguments) for call in parsed]
    # Nine alphanumerics, the one form of id that every chat template accepts.
    return content, calls + [
        Call(uuid.uuid4().hex[:9], MALFORMED_CALL, attempt["text"], attempt["reason"])
        for attempt in attempts or ()
    ]


def reasoning_of(reply: Any) -> str | None:
    """Providers report reasoning under one of three names."""
    for name in ("reasoning_content", "reasoning"):
        if text := getattr(reply, name, None):
            return text
    details = getattr(reply, "reasoning_details", None) or ()
    texts = (d.get("text") if isinstance(d, dict) else getattr(d, "text", None) for d in details)
    return "\n".join(filter(None, texts)) or None
