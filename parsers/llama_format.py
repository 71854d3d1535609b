"""Llama's format, in which a call is a bare JSON object and only its shape tells it from prose."""

import re

from parsers.cursor import Cursor, Unreadable, checked_name
from parsers.json_text import Broken
from parsers.registry import register_parser
from parsers.scanner import Call, Draft, Scanner, data_and_markers

_NAMED = re.compile(r'\{\s*+"name"')
_SEPARATOR = re.compile(r"\s*+[;,]?\s*+")


class _NotACall(Exception):
    """A valid JSON object of some other shape."""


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
        value = cursor.value()
        if isinstance(value.get("name"), str):
            for key in ("parameters", "arguments"):
                if isinstance(value.get(key), dict):
                    return Call(checked_name(value["name"]), value[key])
        raise _NotACall

    def attempt(self, cursor: Cursor, start: int, draft: Draft) -> None:
        text, extent = cursor.text, cursor.json.measure(start)
        named = _NAMED.match(text, start)
        if isinstance(extent, Broken) and not named:
            draft.content.append("{")
            return
        cursor.position = start
        try:
            call = self.read_call(cursor)
        except _NotACall:
            draft.content.append(text[start : cursor.position])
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
        text, extent, depth = cursor.text, cursor.json.measure(start), 1
        if not isinstance(extent, Broken):
            return extent.end
        for token in data_and_markers(type(self)).finditer(text, start + 1):
            at = token.start()
            if token.lastgroup == "opener":
                # JSON never starts a line with a nested object unindented; a fresh attempt does.
                nested = at < extent.position or text.endswith(('":', '": '), 0, at)
                if not nested or text[at - 1] == "\n":
                    return at
            elif token.lastgroup != "data":
                return at
            depth += {"{": 1, "}": -1}.get(token.group(), 0)
            if depth == 0:
                return token.end()
        return len(text)
