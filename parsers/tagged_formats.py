"""The formats that write each argument as raw text between tags."""

import re
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

from parsers import json_text
from parsers.cursor import Cursor, Unreadable
from parsers.literals import PythonLiterals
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


class _TypedBySchema(_Tagged):
    @abstractmethod
    def read_texts(self, cursor: Cursor) -> tuple[str, dict[str, str]]:
        """The tool's name and the text of each argument."""

    def read_call(self, cursor: Cursor) -> Call:
        name, texts = self.read_texts(cursor)
        return Call(name, typed_arguments(cursor.tools, name, texts, self.decode))

    def decode(self, text: str) -> Any:
        return json_text.decode(text)


def _read_key(cursor: Cursor, pattern: re.Pattern[str], closer: str) -> str:
    key = cursor.take(pattern).strip()
    cursor.expect(closer)
    if not key:
        raise Unreadable("An argument has no name.")
    return key


@register_parser("qwen3_coder")
class Qwen3Coder(_TypedBySchema):
    value_opener = "<parameter="
    value_closer = "</parameter>"
    argument_openers = ("<parameter=",)
    _key = re.compile(r"[^<>\n]*+")
    _python = PythonLiterals()

    def read_texts(self, cursor: Cursor) -> tuple[str, dict[str, str]]:
        cursor.expect("<function=")
        name, texts = cursor.name(), {}
        cursor.expect(">")
        while cursor.accept(self.value_opener):
            key = _read_key(cursor, self._key, ">")
            texts[key] = self.read_value(cursor).removeprefix("\n").removesuffix("\n")
        cursor.expect("</function>")
        return name, texts

    def decode(self, text: str) -> Any:
        """The first Qwen3-Coder template writes lists and objects as Python prints them."""
        try:
            return json_text.decode(text)
        except ValueError:
            if not text.startswith(("[", "{")):
                raise
            return self._python.decode(text)


@register_parser("glm45")
@register_parser("glm47")
class Glm(_TypedBySchema):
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


class _Invoke(_Tagged):
    """`<invoke name="f">` around `<parameter name="k">`. Formats differ in the tags' prefix."""

    _key = re.compile(r'[^"<>\n]*+')

    def __init_subclass__(cls, prefix: str = "", section: str = "") -> None:
        if prefix:
            cls.section = (f"<{prefix}{section}>", f"</{prefix}{section}>")
            cls.opener, cls.closer = f"<{prefix}invoke", f"</{prefix}invoke>"
            cls.value_opener, cls.value_closer = f"<{prefix}parameter", f"</{prefix}parameter>"
            cls.argument_openers = (cls.value_opener,)

    def read_call(self, cursor: Cursor) -> Call:
        cursor.expect('name="')
        call = Call(cursor.name(), {})
        cursor.expect('">')
        while cursor.accept(self.value_opener):
            cursor.expect('name="')
            key = _read_key(cursor, self._key, '"')
            call.arguments[key] = self._read_argument(cursor, call.name, key)
        return call

    def _read_argument(self, cursor: Cursor, name: str, key: str) -> Any:
        """The `string` attribute says whether a value is text or JSON. Else the schema does."""
        is_text = cursor.accept('string="true"')
        is_json = not is_text and cursor.accept('string="false"')
        cursor.expect(">")
        text = self.read_value(cursor)
        if not is_json:
            return text if is_text else typed_arguments(cursor.tools, name, {key: text})[key]
        try:
            return json_text.decode(text.strip())
        except ValueError as error:
            raise Unreadable(f'A value with string="false" must be JSON. {error}') from None


@register_parser("deepseek_v32")
class DeepSeekV32(_Invoke, prefix="｜DSML｜", section="function_calls"):
    pass


@register_parser("deepseek_v4")
class DeepSeekV4(_Invoke, prefix="｜DSML｜", section="tool_calls"):
    pass


@register_parser("deepseek_v41")
class DeepSeekV41(_Invoke, prefix="｜DSML｜ ", section="calls"):
    pass


class Atem(_Invoke, prefix="atem:", section="function_calls"):
    """The body of Muse's calls."""
