"""Keeps the weights that an engine is sent, as files, until it switches to them."""

import asyncio
import os
from pathlib import Path


class Staging:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.in_memory = False
        """The files are then links to host memory, which needs no room in /dev/shm."""
        self.buckets: list[Path] = []
        self.adapter: Path | None = None
        self._descriptors: dict[Path, int] = {}
        # A slow write of an abandoned transfer must not end after those of the next one.
        self._lock = asyncio.Lock()

    async def add_bucket(self, index: int, content: bytes) -> None:
        path = self._folder / f"bucket-{index}.safetensors"
        async with self._lock:
            for abandoned in self.buckets[index:]:
                self._remove(abandoned)
            del self.buckets[index:]
            await asyncio.to_thread(self._write, path, content)
            self.buckets.append(path)

    async def set_adapter(self, content: bytes) -> None:
        path = self._folder / "adapter" / "adapter_model.safetensors"
        async with self._lock:
            await asyncio.to_thread(self._write, path, content)
            self.adapter = path

    def clear(self) -> None:
        for path in filter(None, [*self.buckets, self.adapter]):
            self._remove(path)
        self.buckets, self.adapter = [], None

    def _write(self, path: Path, content: bytes) -> None:
        self._remove(path)
        path.parent.mkdir(exist_ok=True)
        if self.in_memory:
            descriptor = self._descriptors[path] = os.memfd_create(path.name)
            path.symlink_to(f"/proc/{os.getpid()}/fd/{descriptor}")
        path.write_bytes(content)

    def _remove(self, path: Path) -> None:
        path.unlink(missing_ok=True)
        if path in self._descriptors:
            os.close(self._descriptors.pop(path))


def file_stamps(folder: Path) -> dict[str, tuple[int, int]]:
    """Sizes and times, since another model of the same shape may lie at this path on a node."""
    facts = {path.name: path.stat() for path in folder.glob("*") if path.is_file()}
    return {name: (own.st_size, int(own.st_mtime)) for name, own in facts.items()}
