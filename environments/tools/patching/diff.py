"""Unified diffs in linear time. They are always valid, and not always the shortest.

difflib's own matching is cubic at worst, on input that a model can choose.
"""

import difflib
from collections.abc import Iterator

MAX_DIFF_CHARS = 20_000


def unified_diff(path: str, before: str | None, after: str | None) -> str:
    """None stands for a file that does not exist."""
    old, new = _lines(before or ""), _lines(after or "")
    source = "/dev/null" if before is None else f"a/{path.lstrip('/')}"
    target = "/dev/null" if after is None else f"b/{path.lstrip('/')}"
    text = f"--- {source}\n+++ {target}\n"
    for line in _hunks(old, new):
        text += line if line.endswith("\n") else f"{line}\n\\ No newline at end of file\n"
        if len(text) > MAX_DIFF_CHARS:
            break
    return text


def _lines(text: str) -> list[str]:
    *whole, last = text.split("\n")
    return [f"{line}\n" for line in whole] + [last] * bool(last)


def _hunks(old: list[str], new: list[str]) -> Iterator[str]:
    for group in _GreedyMatcher(old, new).get_grouped_opcodes():
        first, last = group[0], group[-1]
        yield f"@@ -{_span(first[1], last[2])} +{_span(first[3], last[4])} @@\n"
        for tag, old_start, old_end, new_start, new_end in group:
            yield from ((" " if tag == "equal" else "-") + x for x in old[old_start:old_end])
            if tag != "equal":
                yield from ("+" + line for line in new[new_start:new_end])


def _span(start: int, end: int) -> str:
    return f"{start + (end > start)},{end - start}"


class _GreedyMatcher(difflib.SequenceMatcher):
    def __init__(self, old: list[str], new: list[str]) -> None:
        super().__init__()
        self._old, self._new = old, new

    def get_matching_blocks(self) -> list[difflib.Match]:
        old, new = self._old, self._new
        blocks = []
        i = j = 0
        while i < len(old) and j < len(new):
            size = 0
            while i + size < len(old) and j + size < len(new) and old[i + size] == new[j + size]:
                size += 1
            if size:
                blocks.append(difflib.Match(i, j, size))
            i, j = self._next_shared_line(i + size, j + size)
        return [*blocks, difflib.Match(len(old), len(new), 0)]

    def _next_shared_line(self, i: int, j: int) -> tuple[int, int]:
        """Walks both sides in step, so it reads no more than twice the lines that it skips."""
        old, new = self._old, self._new
        in_old: dict[str, int] = {}
        in_new: dict[str, int] = {}
        for step in range(max(len(old) - i, len(new) - j)):
            for lines, index, seen in ((old, i + step, in_old), (new, j + step, in_new)):
                if index < len(lines):
                    line = lines[index]
                    seen.setdefault(line, index)
                    if line in in_old and line in in_new:
                        return in_old[line], in_new[line]
        return len(old), len(new)
