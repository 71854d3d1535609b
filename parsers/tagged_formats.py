"""The formats that write each argument as raw text between tags."""

import re
from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

from parsers.cursor import Cursor, Unreadable
from parsers.reasoning import any_of
from parsers.registry import register_parser
from parsers.scanner import Call, Scanner
from parsers.typed_values import typed_arguments


class _Tagged(Scanner):
    opener = "<tool_call>"
    closer = "</tool_call>"
    value_opener: ClassVar[str]
    value_closer: ClassVar[str]
    # A value stops at these, or one that was left open would swallow the next argument or call.
    argument_openers: ClassVar[tuple[str, ...]]

    @abstractmethod
    def read_texts(self, cursor: Cursor) -> tuple[str, dict[str, str]]:
        """The tool's name and the text of each argument."""

    def read_call(self, cursor: Cursor) -> Call:
        name, texts = self.read_texts(cursor)
        return Call(name, typed_arguments(cursor.tools, name, texts))

    @classmethod
    def data_pattern(cls) -> str:
        call_tags = any_of([cls.opener, cls.closer])
        spellings = (
            cls._value_pattern() + re.escape(cls.value_closer),
            rf"(?:(?!{call_tags}).)*+\Z",  # Cut off by the end of the reply.
            rf"(?:(?!{call_tags}|{any_of(cls.reasoning_tags.values())}).)*+",  # Left open.
        )
        return f"{re.escape(cls.value_opener)}(?:{'|'.join(spellings)})"

    @classmethod
    def _value_pattern(cls) -> str:
        return f"(?:[^<]++|(?!{any_of([cls.value_closer, *cls.argument_openers])})<)*+"

    @cached_property
    def _value(self) -> re.Pattern[str]:
        return re.compile(self._value_pattern())

    def read_value(self, cursor: Cursor) -> str:
        value = cursor.take(self._value)
        cursor.expect(self.value_closer)
        return value


def _read_key(cursor: Cursor, pattern: re.Pattern[str], closer: str) -> str:
    key = cursor.take(pattern).strip()
    cursor.expect(closer)
    if not key:
        raise Unreadable("An argument has no name.")
    return key


@register_parser("qwen3_coder")
class Qwen3Coder(_Tagged):
    value_opener = "<parameter="
    value_closer = "</parameter>"
    argument_openers = ("<parameter=",)
    _key = re.compile(r"[^<>\n]*+")

    def read_texts(self, cursor: Cursor) -> tuple[str, dict[str, str]]:
        cursor.expect("<function=")
        name, texts = cursor.name(), {}
        cursor.expect(">")
        while cursor.accept(self.value_opener):
            key = _read_key(cursor, self._key, ">")
            texts[key] = self.read_value(cursor).removeprefix("\n").removesuffix("\n")
        cursor.expect("</function>")
        return name, texts


@register_parser("glm45")
@register_parser("glm47")
class Glm(_Tagged):
    value_opener = "<arg_value>"
    value_closer = "</arg_value>"
    argument_openers = ("<arg_key>", "<arg_value>")
    _key = re.compile(r"[^<]*+")

    def read_texts(self, cursor: Cursor) -> tuple[str, dict[str, str]]:
        name, texts = cursor.name(), {}
        while cursor.accept("<arg_key>"):
            key = _read_key(cursor, self._key, "</arg_key>")
            cursor.expect(self.value_opener)
            texts[key] = self.read_value(cursor)
        return name, texts
