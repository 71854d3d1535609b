"""The one left-to-right pass behind every format that writes calls among a reply's text.

It owns the rules that formats share: what is content, what is reasoning, and how far a malformed
attempt reaches. A format names its markers and reads one call. The pass never goes back.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar, NamedTuple

from parsers import json_text, reasoning
from parsers.cursor import Cursor, Tools, Unreadable
from parsers.reasoning import THINK, Tags, any_of
from parsers.registry import ToolCallParser, new_call_id
from parsers.reply import Function, Malformed, Reply, ToolCall


class Call(NamedTuple):
    name: str
    arguments: dict[str, Any]
    id: str | None = None  # Set where the format carries an id that its template wants back.


@dataclass
class Draft:
    """A reply as far as it has been read."""

    content: list[str] = field(default_factory=list)
    calls: list[Call] = field(default_factory=list)
    reasoning: list[str] = field(default_factory=list)
    malformed: list[Malformed] = field(default_factory=list)
    in_section: bool = False
    pieces_before_last_call: int = 0

    def reject(self, text: str, error: Unreadable) -> None:
        self.content.append(text)
        self.malformed.append(Malformed(text, str(error)))

    def reply(
        self, new_id: Callable[[Call], str] = lambda call: new_call_id(), *, framed: bool = False
    ) -> Reply:
        calls: dict[str, ToolCall] = {}
        for call in self.calls:
            call_id = call.id
            while call_id is None or call_id in calls:
                call_id = new_id(call)
            function = Function(call.name, json_text.encode(call.arguments))
            calls[call_id] = ToolCall(call_id, function)
        return Reply(
            content="".join(self.content).strip() or None,
            calls=tuple(calls.values()),
            reasoning=reasoning.joined(self.reasoning),
            malformed=tuple(self.malformed),
            framed=framed,
        )


class Scanner(ToolCallParser, ABC):
    opener: ClassVar[str]
    closer: ClassVar[str] = ""
    separator: ClassVar[str] = ""  # Between a call's name and its arguments.
    section: ClassVar[tuple[str, ...]] = ()  # The markers before and after a run of calls.
    ignored: ClassVar[tuple[str, ...]] = ()  # Markers that mean nothing and are not content.
    reasoning_tags: ClassVar[Tags] = THINK

    @abstractmethod
    def read_call(self, cursor: Cursor) -> Call:
        """Reads what lies between the opener and the closer, or raises Unreadable."""

    def read_calls(self, cursor: Cursor) -> list[Call]:
        """As `read_call`, where one opener can begin several. They stand or fall together."""
        return [self.read_call(cursor)]

    def new_id(self, call: Call) -> str:
        return new_call_id()

    def read(self, text: str, tools: Tools | None = None, *, in_reasoning: bool = False) -> Reply:
        cursor, markers = Cursor(text, tools), _markers(type(self))
        draft = self._start_in_reasoning(cursor) if in_reasoning else Draft()
        while True:
            marker = markers.search(text, cursor.position)
            between = text[cursor.position : marker.start() if marker else None]
            if marker and marker.lastgroup in ("separator", "closer") and draft.in_section:
                error = Unreadable(f"A call must start with {self.opener}.")
                self.abandon(cursor, cursor.position, draft, error)
                continue
            draft.content.append(between.strip() if draft.in_section else between)
            if marker is None:
                return draft.reply(self.new_id)
            start, cursor.position = marker.span()
            match marker.lastgroup:
                case "opener":
                    self.attempt(cursor, start, draft)
                case "think":
                    closer = self.reasoning_tags[marker.group()]
                    thought, cursor.position = reasoning.block(text, marker.end(), [closer])
                    draft.reasoning.append(thought)
                    draft.content.append(text[start : cursor.position])
                case "think_end" if not draft.reasoning:
                    # The prompt opened the block, so all that seemed to be calls was reasoning.
                    draft = Draft(content=[text[: marker.end()]], reasoning=[text[:start]])
                case "think_end" | "separator" | "closer":
                    draft.content.append(marker.group())
                case "section":
                    draft.in_section = marker.group() == self.section[0]

    def attempt(self, cursor: Cursor, start: int, draft: Draft) -> None:
        """Adds to `draft` whatever the opener at `start` begins, and moves the cursor past it."""
        try:
            calls = self.read_calls(cursor)
            if self.closer:
                cursor.expect(self.closer)
        except Unreadable as error:
            self.abandon(cursor, start, draft, error)
        else:
            draft.calls += calls

    def abandon(self, cursor: Cursor, start: int, draft: Draft, error: Unreadable) -> None:
        cursor.position = self.malformed_end(cursor, start)
        draft.reject(cursor.text[start : cursor.position], error)

    def malformed_end(self, cursor: Cursor, start: int) -> int:
        """A malformed call runs through its closer, or up to the next marker outside its data."""
        text, in_arguments = cursor.text, False
        body = start + len(self.opener) if text.startswith(self.opener, start) else start
        for token in data_and_markers(type(self)).finditer(text, body):
            if token.lastgroup in ("data", "separator"):
                in_arguments = True
                continue
            if token.lastgroup in ("think", "think_end") and in_arguments and self.closer:
                # A stray quote can leave a tag outside its string, yet inside a closed call.
                bound = re.compile(any_of([self.opener, self.closer])).search(text, token.end())
                if bound and bound.group() == self.closer:
                    return bound.end()
            return token.end() if token.lastgroup == "closer" else token.start()
        return len(text)

    @classmethod
    def opener_pattern(cls) -> str:
        return re.escape(cls.opener)

    @classmethod
    def data_pattern(cls) -> str:
        """Matches a value of a malformed call, in which markers are data: here, a string."""
        opener = cls.opener_pattern()
        ends = any_of([cls.closer, *cls.reasoning_tags.values()])
        on_this_line, json_goes_on = r'(?:\\["\\]|[^"\n])', r"(?=\s*+[,:}\]])"
        spellings = (
            rf'"(?:[^"\\]++|\\.)*+"{json_goes_on}',
            rf"'(?:(?!{opener})(?:\\['\\]|[^']))*+'{json_goes_on}",  # In the wrong quotes.
            rf'"(?:(?!{opener}){on_this_line})*+\Z',  # Cut off by the end of the reply.
            rf'"(?:(?!{opener}|{ends}){on_this_line})*+',  # Left open as the reply moves on.
        )
        return rf"(?<=[{{\[,:])\s*+(?:{'|'.join(spellings)})"

    def _start_in_reasoning(self, cursor: Cursor) -> Draft:
        thought, cursor.position = reasoning.prompted_block(cursor.text, self.reasoning_tags)
        return Draft(content=[cursor.text[: cursor.position]], reasoning=[thought])


@cache
def _markers(scanner: type[Scanner]) -> re.Pattern[str]:
    kinds = {
        "opener": scanner.opener_pattern(),
        "closer": any_of([scanner.closer]),
        "separator": any_of([scanner.separator]),
        "think": any_of(scanner.reasoning_tags),
        "think_end": any_of(scanner.reasoning_tags.values()),
        "section": any_of(scanner.section),
        "ignored": any_of(scanner.ignored),
    }
    # The look-ahead lets the search pass over prose without trying each kind at each character.
    tags = scanner.reasoning_tags
    every = [scanner.opener, scanner.separator, scanner.closer, *tags, *tags.values()]
    initials = re.escape("".join({m[:1] for m in [*every, *scanner.section, *scanner.ignored]}))
    named = "|".join(f"(?P<{kind}>{pattern})" for kind, pattern in kinds.items())
    return re.compile(f"(?=[{initials}])(?:{named})")


@cache
def data_and_markers(scanner: type[Scanner]) -> re.Pattern[str]:
    return re.compile(f"(?P<data>{scanner.data_pattern()})|{_markers(scanner).pattern}", re.DOTALL)
