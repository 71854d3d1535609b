"""Snapshots for boxes that have none of their own: a tar archive, made and unpacked inside.

The archive is a file in memory, so it cannot outlive this process. The host never unpacks it.
"""

import asyncio
import os
import secrets
from collections.abc import Sequence
from contextlib import closing
from typing import IO

from sandboxes.backend import Box, BoxBroken
from sandboxes.interface import SandboxError
from sandboxes.wire import Wire, new_token, quote, say

_CHUNK = 1 << 20


class Archives:
    """One back end's snapshots, by handle."""

    def __init__(self, without: Sequence[str], timeout: float) -> None:
        self._without = without
        self._timeout = timeout
        self._files: dict[str, IO[bytes]] = {}

    async def save(self, box: Box) -> str:
        handle = secrets.token_hex(8)
        self._files[handle] = await pack(box, self._without, self._timeout)
        return handle

    async def restore(self, box: Box, handle: str) -> None:
        """Fills a new box, or destroys it."""
        try:
            await unpack(box, self._files[handle], self._timeout)
        except SandboxError:
            await box.destroy()
            raise

    async def discard(self, handle: str) -> None:
        if file := self._files.pop(handle, None):
            await asyncio.to_thread(file.close)


async def pack(box: Box, without: Sequence[str], timeout: float) -> IO[bytes]:
    """Everything in the box but the given absolute paths."""
    token = new_token()
    exclusions = " ".join(quote(f"--exclude=.{path}") for path in without)
    tar = f"tar -c --format=posix --sparse --anchored {exclusions} -C / ."
    archive = open(os.memfd_create("snapshot"), "w+b")  # noqa: SIM115 (the caller closes it)
    try:
        with closing(Wire(await box.connect(f"read; {tar}; {say(token, '$?')}"))) as line:
            async with asyncio.timeout(timeout):
                await line.send(b"\n")
                if await line.report(token, archive.write, eager=1 << 62) != b"0":
                    raise BoxBroken("tar failed")
        archive.flush()
    except (BoxBroken, OSError) as error:
        archive.close()
        raise SandboxError(f"could not pack the sandbox's files: {error!r}") from error
    return archive


async def unpack(box: Box, archive: IO[bytes], timeout: float) -> None:
    token, descriptor = new_token(), archive.fileno()
    size = os.fstat(descriptor).st_size
    script = f"head -c {size} | {{ tar -xp -C /; {say(token, '$?')}; cat >/dev/null; }}"
    try:
        with closing(Wire(await box.connect(script))) as line:
            async with asyncio.timeout(timeout):
                for offset in range(0, size, _CHUNK):
                    await line.send(await asyncio.to_thread(os.pread, descriptor, _CHUNK, offset))
                if await line.report(token) != b"0":
                    raise BoxBroken("tar failed")
    except (BoxBroken, OSError) as error:
        raise SandboxError(f"could not unpack the group's snapshot: {error!r}") from error
