"""Llama's format, in which a call is a bare JSON object and only its shape tells it from prose."""

import re

from parsers.cursor import Cursor, Unreadable, checked_name
from parsers.json_text import Broken
from parsers.registry import register_parser
from parsers.scanner import Call, Draft, Scanner, data_and_markers

_NAMED = re.compile(r'\{\s*+"name"')
_SEPARATOR = re.compile(r"\s*+[;,]?\s*+")


class _Content(Exception):
    """What the cursor just passed is no attempt at a call."""


@register_parser("llama3_json")
@register_parser("llama4_json")
class Llama(Scanner):
    opener = "{"
    ignored = ("<|python_tag|>", "<|python_start|>", "<|python_end|>")

    @classmethod
    def opener_pattern(cls) -> str:
        return r'\{(?=\s*+")'

    @classmethod
    def data_pattern(cls) -> str:
        # The braces that are not openers come too, so that `malformed_end` can balance them.
        return rf"{super().data_pattern()}|\}}|(?!{cls.opener_pattern()})\{{"

    def read_call(self, cursor: Cursor) -> Call:
        named = _NAMED.match(cursor.text, cursor.position)
        if not named and isinstance(cursor.json.measure(cursor.position), Broken):
            cursor.position += 1  # A stray brace; a call may yet follow it.
            raise _Content
        try:
            value = cursor.value()
        except Unreadable:
            if named:
                raise
            raise _Content from None
        if isinstance(value.get("name"), str):
            for key in ("parameters", "arguments"):
                if isinstance(value.get(key), dict):
                    return Call(checked_name(value["name"]), value[key])
        raise _Content

    def attempt(self, cursor: Cursor, start: int, draft: Draft) -> None:
        cursor.position = start
        try:
            call = self.read_call(cursor)
        except _Content:
            draft.content.append(cursor.text[start : cursor.position])
        except Unreadable as error:
            self.abandon(cursor, start, draft, error)
        else:
            since_last_call = slice(draft.pieces_before_last_call, None)
            if draft.calls and _SEPARATOR.fullmatch("".join(draft.content[since_last_call])):
                del draft.content[since_last_call]
            draft.calls.append(call)
            draft.pieces_before_last_call = len(draft.content)

    def malformed_end(self, cursor: Cursor, start: int) -> int:
        """Runs to the matching brace, or up to a marker or an object that is not a value in it."""
        text, extent = cursor.text, cursor.json.measure(start)
        if not isinstance(extent, Broken):
            return extent.end
        depth, string_end = 1, None
        for token in data_and_markers(type(self)).finditer(text, start + 1):
            at = token.start()
            if token.lastgroup == "opener":
                is_value = at < extent.position or text.endswith(('":', '": '), 0, at)
                # Nested JSON neither interrupts a string nor starts a line unindented.
                if not is_value or at == string_end or text[at - 1] == "\n":
                    return at
            elif token.lastgroup != "data":
                return at
            if token.group() in ("{", "}"):
                depth += 1 if token.group() == "{" else -1
            else:
                string_end = token.end()
            if depth == 0:
                return token.end()
        return len(text)
