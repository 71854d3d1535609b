"""Reads the values of formats that spell JSON's types in a syntax of their own.

Nothing is evaluated, and nesting uses no recursion, so no text can overflow the stack.
"""

import re
import sys
from abc import ABC, abstractmethod
from typing import Any, ClassVar

from parsers.cursor import Cursor, Unreadable
from parsers.json_text import MAX_DEPTH

# Templates print a value with `tojson` in one place and with `string` in the next.
_WORDS = {"true": True, "false": False, "null": None, "True": True, "False": False, "None": None}
_WORD = re.compile(rf"(?:{'|'.join(_WORDS)})\b")
_NUMBER_STARTS = tuple("-0123456789")
_CLOSERS: dict[type, str] = {list: "]", dict: "}"}


class Literals(ABC):
    """Lists, objects, numbers and words are alike in every syntax. Strings and keys are not."""

    quotes: ClassVar[tuple[str, ...]]  # A quote that begins with another comes before it.

    @classmethod
    @abstractmethod
    def string_pattern(cls, quote: str) -> str:
        """Matches a whole string with its quotes."""

    @abstractmethod
    def text_of(self, body: str) -> str:
        """The string that the text between two quotes stands for."""

    @abstractmethod
    def unquoted_key(self, cursor: Cursor) -> str: ...

    def __init__(self) -> None:
        self._strings = {q: re.compile(self.string_pattern(q), re.DOTALL) for q in self.quotes}

    def decode(self, text: str) -> Any:
        """The one value that is all of `text`. Raises ValueError otherwise."""
        cursor = Cursor(text, None)
        try:
            value = self.read(cursor)
        except Unreadable as error:
            raise ValueError(str(error)) from None
        if cursor.position < len(text):
            raise ValueError("Text follows the value.")
        return value

    def read(self, cursor: Cursor) -> Any:
        """The value at the cursor."""
        outermost = self._begin(cursor)
        unclosed = [outermost] if type(outermost) in _CLOSERS else []
        while unclosed:
            if len(unclosed) >= MAX_DEPTH:  # The call's arguments are a level too.
                raise Unreadable(f"The arguments nest more than {MAX_DEPTH} levels deep.")
            owner = unclosed[-1]
            if not has_more(cursor, _CLOSERS[type(owner)], is_first=not owner):
                unclosed.pop()
                continue
            if isinstance(owner, list):
                owner.append(value := self._begin(cursor))
            else:
                key = self._key(cursor)
                value = owner[key] = self._begin(cursor)
            if type(value) in _CLOSERS:
                unclosed.append(value)
        return outermost

    def _begin(self, cursor: Cursor) -> Any:
        """A whole scalar, or the empty list or object that a bracket opens."""
        if cursor.accept("["):
            return []
        if cursor.accept("{"):
            return {}
        if (string := self._string(cursor)) is not None:
            return string
        if word := cursor.take(_WORD):
            return _WORDS[word]
        if cursor.text.startswith(_NUMBER_STARTS, cursor.position):
            return cursor.value()
        raise cursor.lacks(f"a value, with any string between two {self.quotes[-1]}")

    def _key(self, cursor: Cursor) -> str:
        key = self._string(cursor)
        key = self.unquoted_key(cursor) if key is None else key
        cursor.expect(":")
        return key

    def _string(self, cursor: Cursor) -> str | None:
        quote = next(filter(cursor.sees, self.quotes), None)
        if quote is None:
            return None
        if not (written := cursor.take(self._strings[quote])):
            raise Unreadable(f"A string has no closing {quote}.")
        return self.text_of(written[len(quote) : -len(quote)])


def has_more(cursor: Cursor, closer: str, *, is_first: bool) -> bool:
    """Steps over the comma before the next element, or over the closer if there is none."""
    if cursor.accept(closer):
        return False
    if not is_first and not cursor.accept(","):
        raise cursor.lacks(f"a comma or {closer}")
    return not cursor.accept(closer)


class PythonLiterals(Literals):
    """A string may hold a raw line break, as LFM2.5's template writes it."""

    quotes = ("'''", '"""', "'", '"')
    _escape = re.compile(
        r"\\(?:(?P<octal>[0-7]{1,3})|(?P<hex>x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})|.)",
        re.DOTALL,
    )
    _escaped: ClassVar = dict(zip("abfnrtv\\'\"\n", [*"\a\b\f\n\r\t\v\\'\"", ""], strict=True))

    @classmethod
    def string_pattern(cls, quote: str) -> str:
        return rf"{quote}(?:[^{quote[0]}\\]++|\\.|(?!{quote}){quote[0]})*+{quote}"

    def text_of(self, body: str) -> str:
        return self._escape.sub(self._unescaped, body)

    def unquoted_key(self, cursor: Cursor) -> str:
        raise cursor.lacks("a key in quotes")

    def _unescaped(self, escape: re.Match[str]) -> str:
        if not escape.lastgroup:
            return self._escaped.get(escape[0][1], escape[0])  # Python keeps an unknown one.
        code = int(escape["octal"], 8) if escape["octal"] else int(escape["hex"][1:], 16)
        if code > sys.maxunicode:
            raise Unreadable(f"The escape {escape[0]} is no character.")
        return chr(code)


class GemmaLiterals(Literals):
    """A string is raw text between two of one token, and a key needs no quotes."""

    quotes = ('<|"|>',)
    _bare = re.compile(r"[^:,{}\[\]<]*+")

    @classmethod
    def string_pattern(cls, quote: str) -> str:
        mark = re.escape(quote)
        return f"{mark}(?:[^<]++|(?!{mark})<)*+{mark}"

    def text_of(self, body: str) -> str:
        return body

    def unquoted_key(self, cursor: Cursor) -> str:
        if key := cursor.take(self._bare).strip():
            return key
        raise cursor.lacks("a key")
