"""Finds an episode's own replies in the conversations that its agent sends back.

An API shows a reply in parts, and clients drop some. Once each reply is put back as it was
sampled, with any instruction that was added before it, the conversation continues its sequence.
"""

import json
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass

from environments.endpoint.chat import ChatRequest
from environments.messages import Message, text_of


@dataclass(frozen=True)
class Prompt:
    request: ChatRequest
    """What the model is asked."""
    digest: int
    """Stands for the conversation as the agent sent it."""
    instruction: str | None
    """Asks for the reply's format."""


@dataclass(frozen=True)
class _Reply:
    digest: int
    instruction: str | None
    thought: str
    sampled: Message | None


class History:
    def __init__(self, restores_dropped_thoughts: bool) -> None:
        self._restores_dropped_thoughts = restores_dropped_thoughts
        self._replies: dict[Hashable, list[_Reply]] = {}

    def prompt_for(self, request: ChatRequest) -> Prompt:
        """A format is asked for where it begins to apply, so that no earlier token changes."""
        messages: list[Message] = []
        digest, in_force = 0, None
        for message in request.conversation():
            meaning = _meaning(message)
            if reply := self._find(meaning, _thought(message), digest):
                if reply.digest == digest:
                    in_force = _instruct(messages, reply.instruction, in_force)
                message = _as_sampled(message, reply.sampled) if reply.sampled else message
            messages.append(message)
            digest = hash((digest, meaning))
        instruction = request.response_format.instruction() if request.response_format else None
        _instruct(messages, instruction, in_force)
        return Prompt(request.with_messages(messages), digest, instruction)

    def remember(self, prompt: Prompt, shown: Message, sampled: Message | None = None) -> None:
        """`shown` is the reply as a client would send it back. `sampled` is to take its place."""
        reply = _Reply(prompt.digest, prompt.instruction, _thought(shown), sampled)
        self._replies.setdefault(_meaning(shown), []).append(reply)

    def _find(self, meaning: Hashable, thought: str, digest: int) -> _Reply | None:
        """A thought that the agent dropped comes back only while the conversation is unbroken."""
        is_dropped = self._restores_dropped_thoughts and not thought
        fitting = [
            reply
            for reply in reversed(self._replies.get(meaning, ()))
            if reply.thought == thought or (is_dropped and reply.digest == digest)
        ]
        return max(fitting, key=lambda reply: reply.digest == digest, default=None)


def _instruct(messages: list[Message], instruction: str | None, in_force: str | None) -> str | None:
    """It joins the last message, since some templates refuse a user's turn after a tool's."""
    if instruction and instruction != in_force:
        if messages[-1]["role"] == "assistant":
            messages.append({"role": "user", "content": instruction})
        else:
            messages[-1] = messages[-1] | {"content": f"{text_of(messages[-1])}\n\n{instruction}"}
    return instruction


def _as_sampled(echo: Message, sampled: Message) -> Message:
    """Keeps the echo's call ids, which its results name."""
    pairs = zip(sampled.get("tool_calls") or (), echo.get("tool_calls") or (), strict=True)
    calls = [call | {"id": echoed["id"]} for call, echoed in pairs]
    return sampled | {"tool_calls": calls or None}


def _thought(message: Message) -> str:
    return str(message.get("reasoning_content") or "").strip()


def _meaning(message: Message) -> Hashable:
    functions = (call["function"] for call in message.get("tool_calls") or ())
    calls = tuple((function["name"], _canonical(function["arguments"])) for function in functions)
    return message["role"], text_of(message).strip(), calls


def _canonical(arguments: str) -> str:
    """Clients reorder keys, and JavaScript writes 1.0 as 1."""
    with suppress(ValueError, RecursionError):
        return json.dumps(json.loads(arguments, parse_int=float), sort_keys=True)
    return arguments
