"""The formats in which a reply is a run of messages, each with a header that says what it is.

A thought is a message of its own, so it is not part of the content. As in the formats' own
libraries, only an end marker ends a message: a call that is drafted in a thought is not made.
"""

import re
from abc import ABC, abstractmethod
from typing import ClassVar, Literal

from parsers.cursor import Cursor, Tools, Unreadable, checked_arguments, checked_name
from parsers.reasoning import any_of
from parsers.registry import ToolCallParser, register_parser
from parsers.reply import Reply
from parsers.scanner import Call, Draft
from parsers.tagged_formats import Atem

Kind = Literal["thought", "words", "calls"]

# The prompt holds the first message's author, so a reply begins in the middle of a header.
_AUTHOR = r"(?:<\|start\|>(?P<author>[^\s<]*+))?"
_RECIPIENT = re.compile(r"(?<!\w)to=([^\s<]*+)")


class _Messages(ToolCallParser, ABC):
    header: ClassVar[re.Pattern[str]]  # It matches everywhere, if only the empty text.
    header_starts: ClassVar[tuple[str, ...]]
    ends: ClassVar[tuple[str, ...]]

    @abstractmethod
    def kind(self, header: re.Match[str]) -> Kind: ...

    @abstractmethod
    def read_calls(self, header: re.Match[str], cursor: Cursor) -> list[Call]:
        """Reads a message's body, or raises Unreadable."""

    def read(self, text: str, tools: Tools | None = None, *, in_reasoning: bool = False) -> Reply:
        cursor, draft = Cursor(text, tools), Draft()
        if in_reasoning:
            draft.reasoning.append(self._rest(cursor))
        while cursor.position < len(text):
            header = self.header.match(text, cursor.position)
            assert header
            if not header[0].strip():
                draft.content.append(self._rest(cursor, self.header_starts))
                continue
            cursor.position = header.end()
            # What a model writes in another's name, such as a made-up result, is not its answer.
            is_own = header["author"] in (None, "assistant")
            match self.kind(header) if is_own else "thought":
                case "calls":
                    self._attempt(header, cursor, draft)
                case kind:
                    # Without its last marker, a header cannot be told from the text after it.
                    body = ("" if header["whole"] else header[0]) + self._rest(cursor)
                    (draft.reasoning if kind == "thought" else draft.content).append(body)
        draft.content = ["\n".join(filter(str.strip, draft.content))]
        return draft.reply(framed=True)

    def _attempt(self, header: re.Match[str], cursor: Cursor, draft: Draft) -> None:
        try:
            if not header["whole"]:
                raise Unreadable("The call's header does not end.")
            calls = self.read_calls(header, cursor)
            # The marker that ends the turn is a stop token, which the text no longer has.
            if not any(map(cursor.accept, self.ends)) and cursor.position < len(cursor.text):
                raise cursor.lacks("the end of the message")
        except Unreadable as error:
            cursor.position = header.end()
            draft.reject(header[0] + self._rest(cursor), error)
        else:
            draft.calls += calls

    def _rest(self, cursor: Cursor, or_before: tuple[str, ...] = ()) -> str:
        """The text up to the message's end, and moves the cursor past that."""
        start = cursor.position
        end = re.compile(f"{any_of(self.ends)}|(?={any_of(or_before)})").search(cursor.text, start)
        cursor.position = end.end() if end else len(cursor.text)
        return cursor.text[start : end.start() if end else None]


def _recipient(header: re.Match[str]) -> str | None:
    found = _RECIPIENT.search(header[0])
    return found[1] if found else None


@register_parser("harmony")
class Harmony(_Messages):
    # The recipient may stand before the channel or after it.
    header = re.compile(
        rf"\s*+{_AUTHOR}\s*+(?:to=[^<]*+)?(?:<\|(?:channel|constrain)\|>[^<]*+)*+"
        r"(?P<whole><\|message\|>)?"
    )
    header_starts = ("<|start|>", "<|channel|>")
    ends = ("<|end|>", "<|call|>", "<|return|>")

    def kind(self, header: re.Match[str]) -> Kind:
        if _recipient(header) not in (None, "assistant"):
            return "calls"
        return "thought" if "<|channel|>analysis" in header[0] else "words"

    def read_calls(self, header: re.Match[str], cursor: Cursor) -> list[Call]:
        name = checked_name(str(_recipient(header)).removeprefix("functions."))
        return [Call(name, checked_arguments(cursor.value()))]


@register_parser("muse")
class Muse(_Messages):
    header = re.compile(rf"\s*+{_AUTHOR}\s*+(?:to=[^<]*+)?(?P<whole><\|message\|>)?")
    header_starts = ("<|start|>",)
    ends = ("<|eom|>", "<|eot|>")
    _atem = Atem()

    def kind(self, header: re.Match[str]) -> Kind:
        recipient = _recipient(header)
        if recipient == "self":
            return "thought"
        return "words" if recipient in (None, "user", "commentary") else "calls"

    def read_calls(self, header: re.Match[str], cursor: Cursor) -> list[Call]:
        atem, calls = self._atem, list[Call]()
        cursor.expect(atem.section[0])
        while not calls or not cursor.accept(atem.section[1]):
            cursor.expect(atem.opener)
            calls.append(atem.read_call(cursor))
            cursor.expect(atem.closer)
        return calls


@register_parser("inkling")
class Inkling(_Messages):
    header = re.compile(
        r"\s*+(?:<\|message_(?:model|(?P<author>\w++))\|>)?"
        r"(?:[\w.-]*+(?P<whole><\|content_(?!model_end)\w++\|>))?"
    )
    header_starts = ("<|message_model|>",)
    ends = ("<|end_message|>", "<|content_model_end_sampling|>")

    def kind(self, header: re.Match[str]) -> Kind:
        if "<|content_invoke_tool" in header[0]:
            return "calls"
        return "thought" if header["whole"] == "<|content_thinking|>" else "words"

    def read_calls(self, header: re.Match[str], cursor: Cursor) -> list[Call]:
        call = cursor.value()
        if not (isinstance(call, dict) and isinstance(call.get("args"), dict)):
            raise Unreadable('A call must be a JSON object with "name", and "args" as an object.')
        return [Call(checked_name(call.get("name")), call["args"])]
