"""Keeps a growing JSON Lines file on a store that cannot append, as a row of parts."""

import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

from environments.data.jsonl import finished_length
from rollout.storage.remote.store import Store, StoreError

FOLDER = ".parts"
WHOLE_BYTES = 2**20
"""A log up to this size is simply sent again, under its own name."""
PART_BYTES = 32 * 2**20
_CHECKED_BYTES = 2**16

Entry = dict[str, Any]
"""`parts`, each a name and how many of its bytes count, and a checksum of the log's `end`."""


def send_log(
    path: Path, entry: Entry | None, store: Store, confirm: Callable[[], None], whole: bool
) -> Entry:
    """Returns the new entry. The old one stays true, for the case that the new is not committed."""
    parts = [tuple(part) for part in entry["parts"]] if entry else []
    with path.open("rb") as file:
        sent, length = sum(size for _, size in parts), finished_length(file)
        own_name_is_free = True
        if entry and (length < sent or entry["end"] not in (None, _checksum(file, sent))):
            own_name_is_free = path.name not in dict(parts)
            parts, sent = [], 0  # It was written anew, and not appended to.
        if own_name_is_free and (whole or length <= WHOLE_BYTES):
            if parts != [(path.name, length)]:
                confirm()
                store.upload(path.name, path)
            parts, sent = [(path.name, length)], length
        while sent < length:
            start, sent = sent, min(length, sent + PART_BYTES)
            # A part takes in those before it that are no larger, which keeps them few.
            while parts and parts[-1][1] <= min(sent - start, PART_BYTES - (sent - start)):
                start -= parts.pop()[1]
            parts.append((f"{FOLDER}/{uuid.uuid4().hex}", sent - start))
            file.seek(start)
            confirm()
            store.write(parts[-1][0], file.read(sent - start))
        return {"parts": [list(part) for part in parts], "end": _checksum(file, length)}


def fetch_log(path: Path, entry: Entry, store: Store) -> None:
    path.write_bytes(b"")
    for index, (name, size) in enumerate(entry["parts"]):
        wanted = path.stat().st_size + size
        if index == 0:
            store.download(name, path)  # The only one that may be too large for memory.
        with path.open("ab") as file:
            if index:
                file.write(store.read(name) or b"")
            if file.tell() < wanted:
                raise StoreError(f"{name}, which holds lines of {path.name}, is cut short or gone")
            file.truncate(wanted)


def _checksum(file: BinaryIO, end: int) -> int:
    start = file.seek(max(0, end - _CHECKED_BYTES))
    return zlib.crc32(file.read(end - start))
