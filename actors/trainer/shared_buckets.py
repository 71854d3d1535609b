"""Holds a sync's buckets in memory that the engines of this node read where it lies.

The files have no name in any folder. They need no room in /dev/shm, and the kernel frees each when
the last process that holds it ends, however it ends. None is written while an engine may read it.
"""

import mmap
import os
import uuid

import psutil
import torch
from ray._common.utils import get_system_memory
from ray._private.utils import get_used_memory

from actors.engines.staging import SharedFile
from train.weights import safetensors_layout

SHARE_OF_FREE_MEMORY = 0.25
"""The rest is for what a step and a checkpoint need on top of what is in use between steps."""


class SharedBuckets:
    """The next sync writes over the same pages, since new ones cost many times the copy."""

    def __init__(self) -> None:
        self._files: list[_MemoryFile] = []
        self._written = 0
        self._obstacle: str | None = None

    def begin(self, size: int) -> None:
        if self._written:  # The last sync was cut short, so an engine may still be loading it.
            self._drop()
        self._obstacle = None
        free = free_memory() + sum(len(file.memory) for file in self._files)
        if size > SHARE_OF_FREE_MEMORY * free:
            self._give_up(
                f"their {size / 1e9:.1f} GB are over {SHARE_OF_FREE_MEMORY:.0%} of the "
                f"{free / 1e9:.1f} GB of memory that are free"
            )

    def add(self, bucket: dict[str, torch.Tensor]) -> SharedFile | None:
        """Returns None if the bucket must go another way."""
        if self._obstacle:
            return None
        header, weights = safetensors_layout(bucket)
        sizes = [weight.nbytes for weight in weights]
        try:
            file = self._next_file(len(header) + sum(sizes))
        except OSError as error:
            self._give_up(f"the system gives no shared memory ({error})")
            return None
        file.memory[: len(header)] = header
        places = torch.frombuffer(file.memory, dtype=torch.uint8)[len(header) :].split(sizes)
        for place, weight in zip(places, weights, strict=True):
            place.view(weight.dtype).view(weight.shape).copy_(weight)
        return file.shared

    def last(self) -> bytes:
        return bytes(self._files[self._written - 1].memory)

    def end(self, reuses: bool) -> str | None:
        """Returns why not all was shared. `reuses` promises that no engine reads any longer."""
        if not reuses:
            self._drop()
        self._written = 0
        return self._obstacle

    def _next_file(self, size: int) -> "_MemoryFile":
        index = self._written
        if index == len(self._files) or len(self._files[index].memory) != size:
            self._drop(index)
            self._files.append(_MemoryFile(size))
        self._written += 1
        return self._files[index]

    def _give_up(self, obstacle: str) -> None:
        self._obstacle = obstacle
        self._drop()

    def _drop(self, start: int = 0) -> None:
        """An engine that has opened a file keeps it."""
        for file in self._files[start:]:
            os.close(file.descriptor)
        del self._files[start:]
        self._written = start


class _MemoryFile:
    def __init__(self, size: int) -> None:
        name = f"weights-{uuid.uuid4().hex}"
        self.descriptor = os.memfd_create(name)
        try:
            # A lack of memory is then an error here, and not a SIGBUS during the copy.
            os.posix_fallocate(self.descriptor, 0, size)
            self.memory = mmap.mmap(self.descriptor, size, mmap.MAP_SHARED | mmap.MAP_POPULATE)
        except OSError:
            os.close(self.descriptor)
            raise
        self.shared = SharedFile(f"/proc/{os.getpid()}/fd/{self.descriptor}", name)


def free_memory() -> int:
    """Ray's counts know a container's limit."""
    return min(psutil.virtual_memory().available, get_system_memory() - get_used_memory())
