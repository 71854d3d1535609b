"""Keeps the newest snapshot of each long episode in the run folder, where it outlives any node.

A file is named EPISODE@VERSION, for the newest policy version in it, and is written atomically.
"""

import asyncio
import posixpath
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import fsspec
from fsspec.implementations.local import LocalFileSystem

from actors.rpc.status import Meter, Status

UNFINISHED = ".unfinished"


class SnapshotKeeper:
    def __init__(self) -> None:
        self._meter = Meter()
        self._paths: dict[str, str] = {}
        self._locks: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def start(self, url: str) -> list[str]:
        """Returns the episodes that have a snapshot."""
        self._files, self._folder = fsspec.url_to_fs(url, skip_instance_cache=True)
        with suppress(FileNotFoundError):
            for path in self._files.ls(self._folder, detail=False):
                episode, _, version = posixpath.basename(path).rpartition("@")
                if version.isdigit() and episode not in self._paths:
                    self._paths[episode] = path
                else:
                    self._remove(path)
        return list(self._paths)

    async def save(self, episode: str, version: int, snapshot: bytes) -> None:
        path = f"{self._folder}/{episode}@{version}"
        with self._meter.working():
            async with self._locks[episode]:
                await asyncio.to_thread(self._write, path, snapshot)
                before, self._paths[episode] = self._paths.get(episode, path), path
                if before != path:
                    await asyncio.to_thread(self._remove, before)

    async def load(self, episode: str) -> bytes | None:
        if episode not in self._paths:
            return None
        async with self._locks[episode]:
            return await asyncio.to_thread(self._files.cat_file, self._paths[episode])

    async def forget(self, group_ids: Sequence[str] | None) -> None:
        """Deletes the snapshots of these groups, or of every group if given None."""
        groups = None if group_ids is None else set(group_ids)
        for episode in [*self._locks | self._paths]:
            if groups is not None and episode.rpartition("-")[0] not in groups:
                continue
            async with self._locks[episode]:
                if path := self._paths.pop(episode, None):
                    await asyncio.to_thread(self._remove, path)
            self._locks.pop(episode, None)

    async def status(self) -> Status:
        return self._meter.status()

    async def close(self) -> None:
        pass

    def _write(self, path: str, snapshot: bytes) -> None:
        if not isinstance(self._files, LocalFileSystem):
            self._files.pipe_file(path, snapshot)  # An object store's writes are already atomic.
            return
        self._files.makedirs(self._folder, exist_ok=True)
        try:
            self._files.pipe_file(path + UNFINISHED, snapshot)
            self._files.mv(path + UNFINISHED, path)
        finally:
            self._remove(path + UNFINISHED)

    def _remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self._files.rm_file(path)
