"""Reads recorded episodes for people to look at.

Environments may write their own groups, so a field of an unexpected shape is shown as text.
"""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from environments.atropos.group_shapes import episode_rows
from environments.messages import MALFORMED_CALL, Message
from environments.thoughts import thoughts_and_words, with_thought_once

_MAY_BE_ERROR = re.compile(r'"error"(?!: null)')
_NO_ERROR = ("null", "false", '""')


class Span(NamedTuple):
    stage: str
    start: float
    """Seconds after the episode's start."""
    seconds: float


class Part(NamedTuple):
    kind: Literal["text", "reasoning", "call", "result"]
    label: str
    text: str

    @property
    def fields(self) -> dict[str, str]:
        """A call's arguments or a result's values as text, where they are a JSON object."""
        if self.kind not in ("call", "result") or not self.text.startswith("{"):
            return {}
        try:
            values = json.loads(self.text)
            return {name: text_of(v) if v else json.dumps(v) for name, v in values.items()}
        except (ValueError, RecursionError):
            return {}

    @property
    def fault(self) -> str | None:
        if self.kind == "call" and self.label == f"call to {MALFORMED_CALL}":
            return "malformed call"
        if self.kind == "result" and _MAY_BE_ERROR.search(self.text):
            return None if self.fields.get("error", "null") in _NO_ERROR else "tool error"
        return None


@dataclass(frozen=True)
class Transcript:
    """One episode, as it was recorded."""

    reward: float | None
    conversations: list[list[Message]]
    """One for each of its sequences."""
    marks: Mapping[str, Any] = field(default_factory=dict)
    """Its entry in `overrides`, or the whole of an evaluation's sample."""
    rows: list[int] = field(default_factory=list)
    """Where its sequences are in their group."""
    turns: list[list[int]] = field(default_factory=list)
    """For each sequence, the turns that it sampled, from 1. Few groups record them."""

    @property
    def branch(self) -> tuple[int, ...]:
        """Its path from its tree's root. Empty unless its group branches."""
        path = _whole_numbers(self.marks.get("branch"))
        return tuple(path) if len(path) == len(self.forked_after) + 1 else ()

    @property
    def forked_after(self) -> list[int]:
        return _whole_numbers(self.marks.get("forked_after"))

    @property
    def last_turn(self) -> int:
        return max((turn for turns in self.turns for turn in turns), default=0)

    @property
    def turn_rewards(self) -> list[float | None]:
        rewards = self.marks.get("turn_rewards")
        return list(map(number, rewards)) if isinstance(rewards, list) else []

    @property
    def spans(self) -> list[Span]:
        spans = self.marks.get("spans")
        return [
            Span(str(span[0]), span[1], span[2])
            for span in (spans if isinstance(spans, list) else ())
            if isinstance(span, list) and len(span) == 3 and None not in map(number, span[1:])
        ]

    @property
    def seconds(self) -> float | None:
        return max((span.start + span.seconds for span in self.spans), default=None)

    @property
    def reward_parts(self) -> dict[str, float | None]:
        parts = self.marks.get("reward_parts")
        return {str(k): number(v) for k, v in parts.items()} if isinstance(parts, dict) else {}

    @property
    def info(self) -> dict[str, str]:
        info = self.marks.get("info")
        entries = info.items() if isinstance(info, dict) else ()
        return {str(name): "null" if value is None else text_of(value) for name, value in entries}

    @property
    def request(self) -> str:
        first = self.conversations[0] if self.conversations else []
        return next((text_of(m.get("content")) for m in first if m.get("role") == "user"), "")

    def parts(self) -> Iterator[Part]:
        return (part for messages in self.conversations for m in messages for part in parts_of(m))

    def faults(self) -> list[str]:
        found = {part.fault for part in self.parts()}
        found |= {name for name in ("truncated", "lost") if self.marks.get(name)}
        return sorted(filter(None, found))


def transcripts_of(group: Mapping[str, Any]) -> list[Transcript]:
    scores = group["scores"]
    marks = [entry if isinstance(entry, dict) else {} for entry in _column(group, "overrides")]
    conversations = list(map(conversation_of, _column(group, "messages")))
    return [
        Transcript(
            number(scores[rows[0]]),
            [conversations[row] for row in rows],
            marks[rows[0]],
            rows,
            [[turn for _, turn in turn_starts(marks[row])] for row in rows],
        )
        for rows in episode_rows({"overrides": marks, "tokens": scores})
    ]


def turn_starts(marks: Mapping[str, Any]) -> list[list[int]]:
    """The token position and the turn of each reply, from a sequence's entry in `overrides`."""
    starts = marks.get("turns")
    return [s for s in starts if len(_whole_numbers(s)) == 2] if isinstance(starts, list) else []


def conversation_of(value: Any) -> list[Message]:
    entries = value if isinstance(value, list) else [value] if value else []
    return [entry if isinstance(entry, dict) else {"content": entry} for entry in entries]


def parts_of(message: Message) -> Iterator[Part]:
    calls = conversation_of(message.get("tool_calls"))
    role, content = str(message.get("role", "text")), message.get("content")
    kind: Literal["result", "text"] = "result" if role == "tool" else "text"
    if role == "assistant" and isinstance(content, str):
        texts = _reply_parts(message)
    else:
        reasoning = text_of(with_thought_once(message).get("reasoning_content"))
        texts = [Part("reasoning", "reasoning", reasoning)] if reasoning else []
        texts += [Part(kind, role, text_of(content))] if content else []
    yield from texts
    if not calls and all(part.kind == "reasoning" for part in texts):
        yield Part(kind, role, "" if texts else text_of(content))
    for call in calls:
        function = call["function"] if isinstance(call.get("function"), dict) else call
        yield Part("call", f"call to {function.get('name')}", text_of(function.get("arguments")))


def _reply_parts(message: Message) -> list[Part]:
    pieces = list(thoughts_and_words(message))
    if len(pieces) > 1:  # The white space around a thought is layout.
        pieces = [(is_thought, text.strip()) for is_thought, text in pieces]
    return [
        Part("reasoning", "reasoning", text) if is_thought else Part("text", "assistant", text)
        for is_thought, text in pieces
        if text
    ]


def as_text(messages: Iterable[Message]) -> str:
    return "\n\n".join(f"[{part.label}]\n{part.text}" for m in messages for part in parts_of(m))


def text_of(value: Any) -> str:
    if isinstance(value, str | None):
        return value or ""
    return json.dumps(value, ensure_ascii=False, default=str)


def number(value: Any) -> float | None:
    """None for anything but a finite number. True becomes 1."""
    return +value if isinstance(value, int | float) and -math.inf < value < math.inf else None


def _whole_numbers(value: Any) -> list[int]:
    return value if isinstance(value, list) and all(type(n) is int for n in value) else []


def _column(group: Mapping[str, Any], name: str) -> list[Any]:
    count, values = len(group["scores"]), group.get(name)
    return [*(values if isinstance(values, list) else ()), *[None] * count][:count]
