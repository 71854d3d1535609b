"""The read_file and write_file tools. However large a file is, only a window of it travels."""

import os
import posixpath
from dataclasses import dataclass
from typing import Annotated

from environments.tools.episode import Episode, ToolFailure
from environments.tools.registry import Result, built_in

MAX_LINES = 2_000
MAX_LINE_CHARS = 2_000
MAX_READ_CHARS = 100_000
MAX_WRITE_BYTES = 16 * 2**20

_SMALL_FILE_BYTES = 128 * 2**10
_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".gif", ".webp", ".bmp", ".ico")

# Every stage streams, so a file that is one endless line costs no memory.
_WINDOW = """
wc -c < "$1" || exit
echo $(( $(wc -l < "$1") + 1 - $(tail -c 1 < "$1" | wc -l) ))
tail -n "+$2" < "$1" | head -n "$3" | cut -b "1-$4"
"""


@dataclass(frozen=True)
class _Window:
    file_size: int
    total_lines: int
    lines: list[bytes]


@built_in()
async def read_file(
    episode: Episode,
    path: str,
    offset: Annotated[int, "The first line to show, from 1."] = 1,
    limit: Annotated[int, "How many lines to show, at most 2000."] = 500,
) -> Result:
    """Read a text file. Each line is shown after its number and a vertical bar."""
    path = await episode.expand(path)
    offset, limit = min(max(offset, 1), 2**60), min(max(limit, 1), MAX_LINES)
    try:
        start = await episode.sandbox.read_file(path, size=_SMALL_FILE_BYTES)
    except FileNotFoundError:
        similar = await _similar_files(episode, path)
        fields = {"similar_files": similar} if similar else {}
        raise ToolFailure(f"File not found: {path}", **fields) from None
    except OSError as error:
        raise file_failure("read", path, error) from None

    is_image = path.lower().endswith(_IMAGE_SUFFIXES)
    is_binary = is_image or b"\0" in start[:8192]
    if is_binary:
        window = _Window(await _size(episode, path), 0, [])
    elif len(start) < _SMALL_FILE_BYTES:
        lines = start.removesuffix(b"\n").split(b"\n") if start else []
        window = _Window(len(start), len(lines), lines[offset - 1 : offset - 1 + limit])
    else:
        window = await _large_window(episode, path, offset, limit)

    shown = _numbered(window.lines, offset)
    following = offset + len(shown)
    result: Result = {
        "content": "\n".join(shown),
        "total_lines": window.total_lines,
        "file_size": window.file_size,
        "truncated": following <= window.total_lines,
        "is_binary": is_binary,
        "is_image": is_image,
    }
    if is_binary:
        result["hint"] = "This is not a text file, so its content is not shown."
    elif result["truncated"]:
        result["hint"] = f"Use offset={following} to read on."
    elif not shown and window.total_lines:
        result["hint"] = f"The file ends at line {window.total_lines}."
    return result


@built_in()
async def write_file(episode: Episode, path: str, content: str) -> Result:
    """Write a text file, replacing what it held. Missing directories are created."""
    path = await episode.expand(path)
    if len(content) > MAX_WRITE_BYTES or len(data := content.encode()) > MAX_WRITE_BYTES:
        raise ToolFailure("The content is over 16 MiB.")
    try:
        dirs_created = await episode.sandbox.write_file(path, data)
    except OSError as error:
        raise file_failure("write", path, error) from None
    return {"bytes_written": len(data), "dirs_created": dirs_created}


def file_failure(verb: str, path: str, error: OSError) -> ToolFailure:
    return ToolFailure(f"Cannot {verb} {path}: {error.strerror or error}")


async def _size(episode: Episode, path: str) -> int:
    counted = await episode.script('wc -c < "$1"', path)
    if counted.exit_code != 0:
        raise ToolFailure(f"Cannot read {path}: {counted.stderr.strip()}")
    return int(counted.stdout)


async def _large_window(episode: Episode, path: str, offset: int, limit: int) -> _Window:
    # A character takes up to four bytes. One more than fits shows that a line was cut.
    line_bytes = 4 * (MAX_LINE_CHARS + 1)
    result = await episode.script(
        _WINDOW, path, offset, limit, line_bytes, output_limit=4 * MAX_READ_CHARS + 2 * line_bytes
    )
    if result.exit_code != 0 and not result.truncated:
        raise ToolFailure(f"Cannot read {path}: {result.stderr.strip()}")
    size, total, *lines, _unfinished = result.stdout.split(b"\n")
    return _Window(int(size), int(total), lines)


def _numbered(lines: list[bytes], first: int) -> list[str]:
    shown = []
    room = MAX_READ_CHARS + 1
    for number, raw in enumerate(lines, first):
        line = raw.decode(errors="replace")
        if len(line) > MAX_LINE_CHARS:
            line = line[:MAX_LINE_CHARS] + "... [truncated]"
        line = f"{number:6}|{line}"
        room -= len(line) + 1
        if room < 0:
            break
        shown.append(line)
    return shown


async def _similar_files(episode: Episode, path: str) -> list[str]:
    """Up to five neighbours whose names share most of their letter pairs with the missing one."""
    folder, name = posixpath.split(path)
    listing = await episode.script(
        'cd -- "$1" && find . -maxdepth 1 ! -type d -print0', folder or ".", output_limit=16_384
    )

    def pairs(text: str) -> set[str]:
        text = f"/{posixpath.splitext(text)[0].lower()}/"
        return {text[i : i + 2] for i in range(len(text) - 1)}

    wanted = pairs(name)
    ranked = []
    for entry in listing.stdout.split(b"\0")[:-1]:
        other = os.fsdecode(entry).removeprefix("./")
        found = pairs(other)
        likeness = 2 * len(wanted & found) / (len(wanted) + len(found))
        if likeness >= 0.5:
            ranked.append((-likeness, posixpath.join(folder, other)))
    return [other for _, other in sorted(ranked)[:5]]
