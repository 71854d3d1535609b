"""Keeps the weights that an engine is sent, as files, until it switches to them."""

import asyncio
import os
import shutil
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class SharedFile:
    """A file in the memory of another process of this node."""

    path: str
    name: str

    def open(self) -> int:
        # In another container, or after its owner's death, the path may lead to anything.
        if self.name not in os.readlink(self.path):
            raise FileNotFoundError(f"{self.path} is another process's file")
        return os.open(self.path, os.O_RDONLY)


class Staging:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.in_memory = False
        """The files are then links to host memory, which needs no room in /dev/shm."""
        self.copies_shared = False
        """A plugin may keep or change its files, and the trainer writes over the shared ones."""
        self.buckets: list[Path] = []
        self.adapter: Path | None = None
        self._descriptors: dict[Path, int] = {}
        # A slow write of an abandoned transfer must not end after those of the next one.
        self._lock = asyncio.Lock()

    async def add_bucket(self, index: int, content: bytes) -> None:
        async with self._lock:
            path = self._bucket_path(index)
            await asyncio.to_thread(self._write, path, content)
            self.buckets.append(path)

    async def add_shared(self, index: int, shared: SharedFile) -> str | None:
        """Returns why the file is out of reach, if it is. Once added, it outlives its owner."""
        async with self._lock:
            path = self._bucket_path(index)
            try:
                descriptor = shared.open()
            except OSError as error:
                return str(error)
            if self.copies_shared:
                await asyncio.to_thread(self._copy, path, descriptor)
            else:
                self._link(path, descriptor)
            self.buckets.append(path)
            return None

    async def set_adapter(self, content: bytes) -> None:
        path = self._folder / "adapter" / "adapter_model.safetensors"
        async with self._lock:
            await asyncio.to_thread(self._write, path, content)
            self.adapter = path

    def clear(self) -> None:
        for path in filter(None, [*self.buckets, self.adapter]):
            self._remove(path)
        self.buckets, self.adapter = [], None

    def _bucket_path(self, index: int) -> Path:
        for abandoned in self.buckets[index:]:
            self._remove(abandoned)
        del self.buckets[index:]
        return self._folder / f"bucket-{index}.safetensors"

    def _write(self, path: Path, content: bytes) -> None:
        self._create(path).write_bytes(content)

    def _copy(self, path: Path, descriptor: int) -> None:
        try:
            shutil.copyfile(f"/proc/self/fd/{descriptor}", self._create(path))
        finally:
            os.close(descriptor)

    def _create(self, path: Path) -> Path:
        self._remove(path)
        path.parent.mkdir(exist_ok=True)
        if self.in_memory:
            self._link(path, os.memfd_create(path.name))
        return path

    def _link(self, path: Path, descriptor: int) -> None:
        self._remove(path)
        self._descriptors[path] = descriptor
        path.symlink_to(f"/proc/{os.getpid()}/fd/{descriptor}")

    def _remove(self, path: Path) -> None:
        path.unlink(missing_ok=True)
        if path in self._descriptors:
            os.close(self._descriptors.pop(path))


def file_stamps(folder: Path) -> dict[str, tuple[int, int]]:
    """Sizes and times, since another model of the same shape may lie at this path on a node."""
    facts = {path.name: path.stat() for path in folder.glob("*") if path.is_file()}
    return {name: (own.st_size, int(own.st_mtime)) for name, own in facts.items()}
