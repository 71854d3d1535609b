"""Reads JSON Lines files from any offset and in either direction, one line in memory at a time.

A last line without its newline is still being written, and is left out.
"""

from collections.abc import Iterator
from typing import BinaryIO

BLOCK_BYTES = 2**18

Line = tuple[int, bytes]
"""Its offset, and its bytes with their newline."""


def forwards(file: BinaryIO, start: int = 0) -> Iterator[Line]:
    """The lines that begin at or after `start`."""
    file.seek(max(0, start - 1))
    offset = start - 1 + len(file.readline()) if start else 0
    for line in file:
        if line.endswith(b"\n"):
            yield offset, line
        offset += len(line)


def backwards(file: BinaryIO, end: int) -> Iterator[Line]:
    """The lines that end at or before `end`, last first."""
    line_end = None
    for newline in _newlines_before(file, end):
        if line_end is not None:
            file.seek(newline + 1)
            yield newline + 1, file.read(line_end - newline)
        line_end = newline


def _newlines_before(file: BinaryIO, end: int) -> Iterator[int]:
    while end > 0:
        start = file.seek(max(0, end - BLOCK_BYTES))
        block, at = file.read(end - start), end - start
        while (at := block.rfind(b"\n", 0, at)) >= 0:
            yield start + at
        end = start
    yield -1
