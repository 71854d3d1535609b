"""The formats whose arguments are literals, but not JSON: Gemma 4's, and Python-style calls."""

import re
from typing import ClassVar

from parsers.cursor import Cursor
from parsers.literals import GemmaLiterals, Literals, PythonLiterals, has_more
from parsers.reasoning import GEMMA, THINK, Tags, any_of
from parsers.registry import register_parser
from parsers.scanner import Call, Scanner


class _WithLiterals(Scanner):
    literals: ClassVar[Literals]

    @classmethod
    def data_pattern(cls) -> str:
        whole = "|".join(map(cls.literals.string_pattern, cls.literals.quotes))
        quote, opener = any_of(cls.literals.quotes), cls.opener_pattern()
        ends = any_of([cls.closer, *cls.reasoning_tags.values()])
        # An open string stops at any quote, or each quote would search the rest of the reply.
        spellings = (
            rf"(?:{whole})(?=\s*+[,:)}}\]])",
            rf"(?:{quote})(?:(?!{quote}|{opener}|{re.escape(cls.closer)}|\n).)*+\Z",  # Cut off.
            rf"(?:{quote})(?:(?!{quote}|{opener}|{ends}).)*+",  # Left open.
        )
        return rf"(?<=[{{\[,:=])\s*+(?:{'|'.join(spellings)})"


@register_parser("gemma4")
class Gemma4(_WithLiterals):
    opener = "<|tool_call>"
    closer = "<tool_call|>"
    reasoning_tags: ClassVar[Tags] = {**THINK, **GEMMA}
    literals = GemmaLiterals()

    def read_call(self, cursor: Cursor) -> Call:
        cursor.expect("call:")
        name = cursor.name()
        if not cursor.sees("{"):
            raise cursor.lacks("{")
        return Call(name, self.literals.read(cursor))


class _Pythonic(_WithLiterals):
    literals = PythonLiterals()
    _key = re.compile(r"[\w.-]++(?=\s*+=)")

    def read_call(self, cursor: Cursor) -> Call:
        call = Call(cursor.name(), {})
        cursor.expect("(")
        while has_more(cursor, ")", is_first=not call.arguments):
            if not (key := cursor.take(self._key)):
                raise cursor.lacks("an argument as name=value")
            cursor.expect("=")
            call.arguments[key] = self.literals.read(cursor)
        return call


@register_parser("lfm2")
class Lfm2(_Pythonic):
    opener = "<|tool_call_start|>"
    closer = "<|tool_call_end|>"

    def read_calls(self, cursor: Cursor) -> list[Call]:
        cursor.expect("[")
        calls = [self.read_call(cursor)]
        while has_more(cursor, "]", is_first=False):
            calls.append(self.read_call(cursor))
        return calls


@register_parser("olmo3")
class Olmo3(_Pythonic):
    opener = "<function_calls>"
    closer = "</function_calls>"
    _next_call = re.compile(r"\s*+[\w.-]++\s*+\(")

    def read_calls(self, cursor: Cursor) -> list[Call]:
        calls = [self.read_call(cursor)]
        while self._next_call.match(cursor.text, cursor.position):
            calls.append(self.read_call(cursor))
        return calls
