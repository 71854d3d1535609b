"""Finds the text that a model meant, forgiving its spacing and punctuation but never its words.

Both sides are normalised and compared with `str.find`, which takes linear time.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import accumulate

from environments.tools.episode import ToolFailure

MAX_FILE_BYTES = 2 * 2**20
MAX_FILE_LINES = 200_000

_MAX_INDENT_LEVELS = 20
_LOOKALIKES = {"'": "‘’‚", '"': "“”„", "-": "‐‑‒–—−", " ": "\u00a0\u2009\u202f"}


def plain_punctuation(text: str) -> str:
    """Every character keeps its position."""
    if not text.isascii():
        for plain, lookalikes in _LOOKALIKES.items():
            for lookalike in lookalikes:
                text = text.replace(lookalike, plain)
    return text


def loosened(line: str) -> str:
    return " ".join(plain_punctuation(line).split())


Reading = Callable[[str], str]
READINGS: tuple[Reading, ...] = (str, str.rstrip, loosened)
"""Ways to compare lines, strictest first."""


def check_size(characters: int, lines: int = 0) -> None:
    if characters > MAX_FILE_BYTES or lines > MAX_FILE_LINES:
        raise ToolFailure("patch handles up to 2 MiB and 200,000 lines. Use the terminal.")


class Lines:
    """A file's lines, searchable under each reading."""

    def __init__(self, lines: Sequence[str]) -> None:
        self.lines = lines
        self._views: dict[Reading, tuple[str, list[int]]] = {}

    def find(self, wanted: Sequence[str], start: int, reading: Reading) -> int | None:
        """The first line, from `start` on, where the wanted lines begin."""
        text, offsets = self._view(reading)
        needle = "\n".join(["", *map(reading, wanted), ""])
        position = text.find(needle, offsets[start])
        return bisect_left(offsets, position) if position >= 0 else None

    def containing(self, fragment: str, start: int) -> int | None:
        text, offsets = self._view(loosened)
        position = text.find(loosened(fragment), offsets[start])
        return bisect_left(offsets, position) - 1 if position > 0 else None

    def _view(self, reading: Reading) -> tuple[str, list[int]]:
        """The lines between newlines, and where the newline before each is."""
        if reading not in self._views:
            lines = [reading(line) for line in self.lines]
            offsets = list(accumulate((len(line) + 1 for line in lines), initial=0))
            self._views[reading] = "\n".join(["", *lines, ""]), offsets
        return self._views[reading]


def reindented(new: Sequence[str], quoted: Sequence[str], actual: Sequence[str]) -> list[str]:
    """Corrects the indentation of new lines as that of the quoted ones needed correcting."""
    corrections: dict[str, str] = {}
    for theirs, ours in zip(quoted, actual, strict=True):
        if theirs.strip():
            corrections.setdefault(_indent(theirs), _indent(ours))
    longest_first = sorted(list(corrections)[:_MAX_INDENT_LEVELS], key=len, reverse=True)
    for indent in {_indent(line) for line in new} - corrections.keys():
        known = next((known for known in longest_first if indent.startswith(known)), None)
        if known is not None:
            corrections[indent] = corrections[known] + indent[len(known) :]

    result, size = [], 0
    for line in new:
        indent = _indent(line)
        if line.strip():
            line = corrections.get(indent, indent) + line[len(indent) :]
        check_size(size := size + len(line))
        result.append(line)
    return result


def _indent(line: str) -> str:
    return line[: len(line) - len(line.lstrip(" \t"))]
