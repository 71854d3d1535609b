"""A JSON Lines file that gains one result at a time, and survives a kill in the middle of one."""

import errno
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import orjson
import pydantic_core

from environments.data.text_files import InputError

_BLOCK_BYTES = 2**16
_WRITE_BYTES = 2**22
"""After each write, a thread waits for Python's global lock again."""
_BLOCK_VALUES = 256
"""numpy would give up the global lock to cast more than 500, and wait for it behind the loop."""
_ONES = np.ones(_BLOCK_VALUES, np.float32).tobytes()
"""Most of an agent's logprobs are 1.0, which marks a token that was not sampled."""
_ONES_TEXT = b",".join([b"1.0"] * _BLOCK_VALUES)


class ResultLog:
    def __init__(self, path: Path) -> None:
        self.path = path

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """Leaves out a last line that was never finished."""
        if not self.path.exists():
            return
        with self.path.open("rb") as file:
            for number, line in enumerate(file, 1):
                if line.endswith(b"\n") and line.strip():
                    try:
                        yield json.loads(line)
                    except ValueError as error:
                        raise InputError(f"{self.path}, line {number}: {error}") from None

    def read(self) -> list[dict[str, Any]]:
        return list(self)

    def last(self) -> dict[str, Any] | None:
        """The last finished line, without reading the rest."""
        if not self.path.exists():
            return None
        with self.path.open("rb") as file:
            end = finished_length(file)
            while end:
                start = finished_length(file, end - 1)
                file.seek(start)
                if (line := file.read(end - start)).strip():
                    try:
                        return json.loads(line)
                    except ValueError as error:
                        raise InputError(f"{self.path}, last line: {error}") from None
                end = start
        return None

    def mend(self) -> None:
        """Removes an unfinished last line. A resumed job does this before it appends."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a+b") as file:
            if (length := finished_length(file)) < file.seek(0, os.SEEK_END):
                file.truncate(length)

    def replace(self, results: Iterable[Mapping[str, Any]]) -> None:
        """Replaces the file's content atomically."""
        _write_atomic(self.path, chain.from_iterable(map(_line, results)))

    def append(self, result: Mapping[str, Any]) -> None:
        """A write that fails, as on a full disk, leaves no part of its line."""
        with self.path.open("ab", buffering=0) as file:
            before, rest = file.tell(), memoryview(b"".join(_line(result)))
            try:
                while rest:
                    rest = rest[file.write(rest) :]
                os.fsync(file.fileno())
            except OSError as error:
                file.truncate(before)
                error.filename = str(self.path)
                raise


def finished_length(file: BinaryIO, end: int | None = None) -> int:
    """How many of the bytes before `end` are in lines that end."""
    end = file.seek(0, os.SEEK_END) if end is None else end
    while end:
        start = file.seek(max(0, end - _BLOCK_BYTES))
        if (newline := file.read(end - start).rfind(b"\n")) >= 0:
            return start + newline + 1
        end = start
    return 0


def write_atomic(path: Path, texts: Iterable[str]) -> None:
    """After a kill or a failure, the file has either its old content or all of the new."""
    _write_atomic(path, map(str.encode, texts))


def _write_atomic(path: Path, chunks: Iterable[bytes]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}.unfinished")
    try:
        with unfinished.open("wb", buffering=_WRITE_BYTES) as file:
            file.writelines(chunks)
        sync(unfinished)
        unfinished.replace(path)
        sync(path.parent)
    except OSError as error:
        error.filename = error.filename or str(path)
        raise
    finally:
        unfinished.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Waits until a file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # Some network file systems cannot sync a folder.
            raise
    finally:
        os.close(descriptor)


def _line(result: Mapping[str, Any]) -> Iterator[bytes]:
    """Arrays are written one at a time, so a thread that stores a batch never holds up the rest."""
    if not any(map(_holds_arrays, result.values())):
        yield _json(result) + b"\n"
        return
    for index, (key, value) in enumerate(result.items()):
        yield (b"," if index else b"{") + _json(str(key)) + b":"
        if not _holds_arrays(value):
            yield _json(value)
            continue
        for number, row in enumerate(value):
            yield b"," if number else b"["
            yield _row(row)
        yield b"]"
    yield b"}\n"


def _holds_arrays(value: Any) -> bool:
    return isinstance(value, list) and np.ndarray in map(type, value)


def _row(row: Any) -> bytes:
    if not isinstance(row, np.ndarray):
        return _json(row)
    if row.dtype.kind == "i":
        return _numbers(np.ascontiguousarray(row))
    if row.dtype.kind == "f" and row.ndim == 1 and b"n" not in (text := _floats(row)):
        return text  # Or it has a null in place of a NaN or an infinity.
    return _json(row.tolist())


def _floats(row: np.ndarray) -> bytes:
    """As a float32, a logprob would be written with fewer digits, and read as another number."""
    texts = []
    for start in range(0, len(row), _BLOCK_VALUES):
        block = row[start : start + _BLOCK_VALUES]
        is_ones = block.dtype == np.float32 and block.tobytes() == _ONES
        texts.append(_ONES_TEXT if is_ones else _numbers(block.astype(np.float64))[1:-1])
    return b"[%b]" % b",".join(texts)


def _numbers(row: np.ndarray) -> bytes:
    return orjson.dumps(row, option=orjson.OPT_SERIALIZE_NUMPY)


def _json(value: Any) -> bytes:
    """Pydantic writes a list's numbers four times as fast, but refuses lone surrogates."""
    try:
        if (text := pydantic_core.to_json(value, fallback=str)).isascii():
            return text  # Looking for characters to escape takes four times as long.
        return pydantic_core.to_json(value, ensure_ascii=True, fallback=str)
    except pydantic_core.PydanticSerializationError:
        return json.dumps(value, default=str).encode()
