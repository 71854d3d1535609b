"""Turns a server's reply into the assistant message to keep, and the calls to answer."""

import uuid
from dataclasses import dataclass, field
from typing import Any

from environments.messages import MALFORMED_CALL, Message, Tools
from environments.models.reply_message import SampledMessage, ServedMessage
from environments.thoughts import thought_of, with_thought_once
from parsers import Reply, get_parser

_SIGNED_IN_MESSAGES = (
    "reasoning_details",  # OpenRouter
    "extra_content",  # Gemini
    "thinking_blocks",  # LiteLLM, for Anthropic
    "reasoning_items",  # LiteLLM, for OpenAI
)
_SIGNED_IN_CALLS = ("extra_content", "provider_specific_fields", "thought_signature")
"""Servers sign their reasoning, and refuse the next turn unless these come back unchanged."""


@dataclass(frozen=True)
class Call:
    id: str
    name: str
    arguments: str
    unreadable: str | None = None
    """Why the parser could not read this attempt."""
    signed: dict[str, Any] = field(default_factory=dict)

    def in_message(self) -> dict[str, Any]:
        arguments = "{}" if self.unreadable else self.arguments
        function = {"name": self.name, "arguments": arguments}
        return {"id": self.id, "type": "function", "function": function, **self.signed}


def read_reply(reply: Any, tools: Tools) -> tuple[Message, list[Call]]:
    content, calls = _read(reply, tools)
    message: Message = {"role": "assistant", "content": content or ""}
    if calls:
        message["tool_calls"] = [call.in_message() for call in calls]
    if reasoning := _reported_reasoning(reply):
        message["reasoning_content"] = reasoning
    return with_thought_once(message) | _signed(reply, _SIGNED_IN_MESSAGES), calls


def _read(reply: Any, tools: Tools) -> tuple[str | None, list[Call]]:
    content, parsed = reply.content, reply.tool_calls or ()
    attempts = getattr(reply, "malformed_calls", None)
    if (read := _from_text(reply, tools)) and (read.calls or read.malformed):
        content, parsed = read.content, read.calls
        attempts = [{"text": m.text, "reason": m.reason} for m in read.malformed]
    calls = [
        Call(c.id, c.function.name, c.function.arguments, signed=_signed(c, _SIGNED_IN_CALLS))
        for c in parsed
    ]
    # Nine alphanumerics, the one form of id that every chat template accepts.
    return content, calls + [
        Call(uuid.uuid4().hex[:9], MALFORMED_CALL, attempt["text"], attempt["reason"])
        for attempt in attempts or ()
    ]


def _from_text(reply: Any, tools: Tools) -> Reply | None:
    """The calls that a server without a parser has left in the text."""
    if isinstance(reply, ServedMessage):
        return reply.from_text
    if isinstance(reply, SampledMessage) or hasattr(reply, "malformed_calls"):
        return None
    # A server object that the caller brought, of which nothing is known.
    is_unread = tools and not reply.tool_calls and isinstance(reply.content, str)
    return get_parser("hermes").read(reply.content, tools) if is_unread else None


def _signed(owner: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(owner, name, None))}


def reasoning_of(reply: Any) -> str | None:
    """The thought that came beside the text, or else the one in it."""
    if reasoning := _reported_reasoning(reply):
        return reasoning
    if isinstance(reply, ServedMessage) and reply.from_text:
        return reply.from_text.reasoning
    # Tags in the arguments of a call that could not be read are data.
    is_plain = not getattr(reply, "malformed_calls", None)
    return thought_of({"content": reply.content}) if is_plain else None


def _reported_reasoning(reply: Any) -> str | None:
    """Providers report reasoning under one of three names."""
    for name in ("reasoning_content", "reasoning"):
        if text := getattr(reply, name, None):
            return text
    details = getattr(reply, "reasoning_details", None) or ()
    details = (detail if isinstance(detail, dict) else vars(detail) for detail in details)
    texts = (detail.get("text") or detail.get("summary") for detail in details)
    return "\n".join(filter(None, texts)) or None
