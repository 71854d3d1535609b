"""A sandbox's saved state as bytes: one line of JSON, then a tar archive.

The policy wrote all of it, so this side only counts and checksums it. It is unpacked, and its
script is run, inside a sandbox.
"""

import io
import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter, ValidationError

from sandboxes.interface import BadState

FORMAT = 1

# The checksum ends the line, and covers every byte but those from its own digits to the archive.
_ENDING = b'%08x"}\n'
_ENDING_SIZE = len(_ENDING % 0)


class Unsavable(Exception):
    """The sandbox cannot be saved exactly as it now is."""


@dataclass(frozen=True)
class Header:
    origin: str
    """Names the kind of sandbox whose files the archive differs from."""
    shell: str
    """The script that makes a new shell like the saved one."""
    deleted: list[str]
    """What to remove before the archive is unpacked."""
    notes: Mapping[str, Any]
    """The borrower's own."""


class StateWriter:
    def __init__(self, header: Header, limit: int) -> None:
        self.room = limit
        self._buffer = io.BytesIO()
        self._checksum = 0
        line = json.dumps({"format": FORMAT, **vars(header), "crc32": ""}).encode()
        self.room -= _ENDING_SIZE
        self.add(line.removesuffix(b'"}'))
        self._ending = self._buffer.tell()
        self._buffer.write(_ENDING % 0)

    def add(self, data: bytes) -> None:
        """Raises Unsavable rather than go past the limit."""
        self.room -= len(data)
        if self.room < 0:
            raise Unsavable("the state is over its size limit")
        self._buffer.write(data)
        self._checksum = zlib.crc32(data, self._checksum)

    def finish(self) -> bytes:
        self._buffer.seek(self._ending)
        self._buffer.write(_ENDING % self._checksum)
        return self._buffer.getvalue()


_HEADER = TypeAdapter(Header)


def read_state(state: bytes, origin: str) -> tuple[Header, memoryview]:
    """The header and the archive of a state that is whole and fits the origin."""
    end = state.find(b"\n") + 1
    try:
        fields = json.loads(state[:end])
        version = fields["format"]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise BadState("these bytes are not a sandbox's saved state") from None
    if version != FORMAT:
        raise BadState(f"the saved state has format {version!r}, and this version reads {FORMAT}")
    archive = memoryview(state)[end:]
    checksum = zlib.crc32(archive, zlib.crc32(state[: end - _ENDING_SIZE]))
    if not state.endswith(_ENDING % checksum, 0, end):
        raise BadState("the saved state is damaged or cut short")
    try:
        header = _HEADER.validate_python(fields)
    except ValidationError as error:
        raise BadState(f"the saved state's header is wrong: {error}") from None
    if header.origin != origin:
        raise BadState(f"the state was saved in {header.origin}, not in {origin}")
    return header, archive
