"""One running container as a box. Its channels are long-lived exec streams."""

import asyncio
import os
import socket
import struct
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any, Protocol

import docker
from docker.errors import APIError, NotFound

from sandboxes import listing
from sandboxes.backend import Box, BoxBroken, Changes, Channel, Reader
from sandboxes.backends.docker_leftovers import SNAPSHOT
from sandboxes.interface import SandboxSpec


class Engine(Protocol):
    """What a container needs of its back end."""

    api: docker.APIClient

    async def call(self, function: Any, *args: Any, **options: Any) -> Any: ...

    async def new_files(self, spec: SandboxSpec) -> bytes: ...

    async def remove_all(self, handles: Sequence[str]) -> None: ...


class ExecChannel:
    """An exec stream, whose output comes in frames that name their stream and length."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._remaining = 0

    async def read(self) -> bytes:
        try:
            while not self._remaining:
                (self._remaining,) = struct.unpack(">4xI", await self._reader.readexactly(8))
            data = await self._reader.read(min(self._remaining, 1 << 16))
        except (asyncio.IncompleteReadError, OSError):
            return b""  # If the engine has failed, the next connection says so.
        self._remaining -= len(data)
        return data

    async def write(self, data: bytes) -> None:
        if not self._writer.is_closing():
            self._writer.write(data)
            with suppress(OSError):
                await self._writer.drain()

    def close(self) -> None:
        self._writer.transport.abort()


class Container(Box):
    pinned = listing.PINNED

    def __init__(
        self,
        backend: Engine,
        name: str,
        spec: SandboxSpec,
        stdin: socket.socket | None,
        parts: Sequence[str] = (),
    ) -> None:
        """`parts` are the handles of a stack that runs processes, this container's among them."""
        self.workdir = str(spec.workdir)
        self._spec = spec
        self._unsavable: bool | None = True if parts else None
        self._new_files = b""
        self._backend = backend
        self._name = name
        self._stdin = stdin
        self._parts = parts or [name]
        self._user = (spec.stack and spec.stack.shell_user) or ""

    async def connect(self, script: str) -> Channel:
        stream = await self._backend.call(self._exec, script)
        return ExecChannel(*await asyncio.open_connection(sock=stream))

    async def destroy(self) -> None:
        with self._stdin or nullcontext():
            await self._backend.remove_all(self._parts)

    async def snapshot(self) -> str | None:
        if await self._is_unsavable():
            return None
        # The image inherits the container's labels.
        image = await self._backend.call(self._backend.api.commit, self._name)
        return SNAPSHOT + image["Id"].removeprefix(SNAPSHOT)  # Podman leaves the prefix out.

    async def changes(self, read: Reader, limit: int) -> Changes | None:
        if await self._is_unsavable():
            return None
        self._new_files = new = self._new_files or await self._backend.new_files(self._spec)
        if not new:
            return None
        return await asyncio.to_thread(
            listing.compare, new, await read(listing.SCRIPT, len(new) + limit)
        )

    async def _is_unsavable(self) -> bool:
        """A commit and a listing leave out volumes, processes and other services."""
        if self._unsavable is None:
            facts = await self._backend.call(self._backend.api.inspect_container, self._name)
            self._unsavable = bool(facts["Mounts"])
        return self._unsavable

    def _exec(self, script: str) -> socket.socket:
        api, command = self._backend.api, ["bash", "--norc", "-c", script]
        try:
            created = api.exec_create(
                self._name, command, stdin=True, stderr=False, workdir="/", user=self._user
            )
            stream = api.exec_start(created, socket=True)
        except NotFound:
            raise
        except APIError as error:
            api.inspect_container(self._name)  # If this works, the engine is not to blame.
            raise BoxBroken("the sandbox cannot start a process") from error
        return take_socket(stream)


def take_socket(stream: Any) -> socket.socket:
    try:
        return socket.socket(fileno=os.dup(stream.fileno()))
    finally:
        stream._response.close()  # The SDK leaves this to whoever takes the socket.
