"""Copies folders between the driver and an actor, a chunk at a time, if they share no disk."""

import uuid
from pathlib import Path
from typing import Any, Protocol

from actors.rpc.handle import Method, T, Ts

CHUNK_BYTES = 64 * 2**20


class Call(Protocol):
    async def __call__(self, method: Method[*Ts, T], *args: *Ts) -> T:
        """Calls a method of the FileEndpoint at one end of a copy."""


class FileEndpoint:
    def file_sizes(self, folder: Path) -> dict[Path, int]:
        files = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
        return {name: (folder / name).stat().st_size for name in files if ".git" not in name.parts}

    def take_marker(self, marker: Path) -> bool:
        """Returns whether it was there to remove."""
        try:
            marker.unlink()
        except OSError:
            return False
        return True

    def read_chunk(self, path: Path, offset: int, size: int) -> bytes:
        with path.open("rb") as file:
            file.seek(offset)
            return file.read(size)

    def write_chunk(self, path: Path, offset: int, chunk: bytes) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab" if offset else "wb") as file:
            file.write(chunk)


async def here(method: Method[*Ts, Any], *args: *Ts) -> Any:
    """This process's end of a copy."""
    return method(FileEndpoint(), *args)


async def reaches(other: Call, folder: Path) -> bool:
    """Whether the other end sees this process's folder under the same path, and may change it."""
    marker = folder / f".{uuid.uuid4().hex}.marker"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        marker.touch()
    except OSError:
        return False
    try:
        return await other(FileEndpoint.take_marker, marker)
    finally:
        marker.unlink(missing_ok=True)


async def copy_folder(sender: Call, source: Path, receiver: Call, target: Path) -> None:
    for name, size in (await sender(FileEndpoint.file_sizes, source)).items():
        for offset in range(0, max(size, 1), CHUNK_BYTES):
            chunk = await sender(FileEndpoint.read_chunk, source / name, offset, CHUNK_BYTES)
            await receiver(FileEndpoint.write_chunk, target / name, offset, chunk)
