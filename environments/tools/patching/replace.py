"""Replaces a quoted string. The strictest reading that finds it decides, and it must be unique."""

import re
from bisect import bisect_right
from itertools import accumulate

from environments.tools.episode import ToolFailure
from environments.tools.patching.matching import (
    READINGS,
    Lines,
    check_size,
    loosened,
    plain_punctuation,
    reindented,
)

_AMBIGUOUS = "old_string matches in several places. Quote more around it, or set replace_all."


def replace(text: str, old: str, new: str, everywhere: bool) -> str:
    if not old:
        raise ToolFailure("old_string is empty. To create a file, use write_file.")
    if old == new:
        raise ToolFailure("old_string and new_string are the same.")
    quotations = [(old, new)]
    if _unescaped(old) != old:
        quotations.append((_unescaped(old), _unescaped(new)))
    for quoted, replacement in quotations:
        for way in (_exactly, _by_lines, _by_words) if quoted.strip() else (_exactly,):
            if (result := way(text, quoted, replacement, everywhere)) is not None:
                return result
    raise ToolFailure(f"old_string was not found. {_hint(text, old)}")


def _unescaped(text: str) -> str:
    """Undoes one round too many of JSON escaping."""
    return text.replace("\\n", "\n").replace("\\t", "\t").replace('\\"', '"')


def _exactly(text: str, old: str, new: str, everywhere: bool) -> str | None:
    first = text.find(old)
    if first < 0:
        return None
    if not everywhere and text.find(old, first + 1) >= 0:
        raise ToolFailure(_AMBIGUOUS)
    check_size(len(text) + text.count(old) * (len(new) - len(old)))
    return text.replace(old, new)


def _by_lines(text: str, old: str, new: str, everywhere: bool) -> str | None:
    file = Lines(text.split("\n"))
    quoted, replacement = old.split("\n"), new.split("\n")
    if old.endswith("\n") and (new.endswith("\n") or not new):
        del quoted[-1], replacement[-1]
    for reading in READINGS[1:]:
        found = file.find(quoted, 0, reading)
        if found is None:
            continue
        if not everywhere and file.find(quoted, found + 1, reading) is not None:
            raise ToolFailure(_AMBIGUOUS)
        result: list[str] = []
        done = size = work = 0
        while found is not None:
            # Each match reads both strings again, however little of them is left afterwards.
            check_size((work := work + len(old) + len(new)) // 4)
            end = found + len(quoted)
            lines = reindented(replacement, quoted, file.lines[found:end])
            result += [*file.lines[done:found], *lines]
            check_size(size := size + sum(map(len, lines)), len(result))
            done, found = end, file.find(quoted, end, reading)
        return "\n".join([*result, *file.lines[done:]])
    return None


def _by_words(text: str, old: str, new: str, everywhere: bool) -> str | None:
    """For quotations that start or end within a line."""
    # Space at an end of the quotation must be there too, but stays as the file has it.
    before, after = " " * old[0].isspace(), " " * old[-1].isspace()
    core = loosened(old)
    needle, haystack = before + core + after, f" {loosened(text)} "
    found = haystack.find(needle)
    if found < 0:
        return None
    if not everywhere and haystack.find(needle, found + 1) >= 0:
        raise ToolFailure(_AMBIGUOUS)
    new = new.lstrip() if before else new
    new = new.rstrip() if after else new

    starts = [word.start() for word in re.finditer(r"\S+", plain_punctuation(text))]
    lengths = (len(word[0]) + 1 for word in re.finditer(r"\S+", haystack))
    loose_starts = list(accumulate(lengths, initial=1))

    def in_text(position: int) -> int:
        word = bisect_right(loose_starts, position) - 1
        return starts[word] + position - loose_starts[word]

    pieces: list[str] = []
    done = 0
    while found >= 0:
        first = found + len(before)
        pieces += text[done : in_text(first)], new
        check_size(len(pieces) // 2 * len(new))
        done = in_text(first + len(core) - 1) + 1
        found = haystack.find(needle, first + len(core))
    return "".join(pieces) + text[done:]


def _hint(text: str, old: str) -> str:
    """Shows the place that has one of the longest quoted lines."""
    file = Lines(text.split("\n"))
    quoted = old.split("\n", 20)[:20]
    for line in sorted(filter(str.strip, quoted), key=len, reverse=True):
        if (found := file.containing(line, 0)) is not None:
            start = max(found - quoted.index(line), 0)
            excerpt = "\n".join(near[:200] for near in file.lines[start : start + len(quoted)])
            return f"The closest text starts at line {start + 1}:\n{excerpt}"
    return "Read the file and quote it exactly."
