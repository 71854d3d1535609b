"""Serves the connections that a sandbox's relay carries, from one episode's endpoint alone.

The sandbox is the policy's, so nothing that comes from it names a destination, or can make this
side hold more than a stated number of bytes.
"""

import asyncio
import logging
import socket
import struct
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import Self

import aiohttp
from aiohttp import web
from yarl import URL

from environments.endpoint import Endpoint

MAX_CONNECTIONS = 64
MAX_FRAME_BYTES = 65_536
_HEADER = struct.Struct(">II")
_OF_ONE_HOP = {"host", "connection", "transfer-encoding", "content-length", "expect", "upgrade"}
_WRONG_KEY = {"message": "The key is not this episode's.", "type": "authentication_error"}
_QUIET = logging.Logger(__name__, logging.CRITICAL)
"""A bad request gets its error as the answer. Logged too, a policy's could fill a disk."""


class BrokenRelay(Exception):
    """What came from the sandbox was no frame."""


class Tunnel:
    def __init__(self, endpoint: Endpoint, send: Callable[[bytes], Awaitable[None]]) -> None:
        self._endpoint, self._send, self._sending = endpoint, send, asyncio.Lock()
        self._pending = bytearray()
        self._writers: dict[int, asyncio.StreamWriter] = {}
        self._returning: set[asyncio.Task[None]] = set()
        self.refusal: str | None = None
        """The endpoint's latest error."""
        self.has_reply = False

    async def __aenter__(self) -> Self:
        unlimited = aiohttp.ClientTimeout()  # The episode has its own deadline.
        self._client = aiohttp.ClientSession(timeout=unlimited, auto_decompress=False)
        self._server = web.Server(
            self._forward, access_log=None, logger=_QUIET, auto_decompress=False
        )
        return self

    async def __aexit__(self, *error: object) -> None:
        for writer in self._writers.values():
            writer.close()
        for task in self._returning:
            task.cancel()
        await asyncio.gather(*self._returning, return_exceptions=True)
        await self._client.close()
        await self._server.shutdown(0.01)

    async def feed(self, data: bytes) -> None:
        """Takes the relay's output."""
        self._pending += data
        while len(self._pending) >= _HEADER.size:
            number, size = _HEADER.unpack_from(self._pending)
            if size > MAX_FRAME_BYTES:
                raise BrokenRelay
            if len(self._pending) < (end := _HEADER.size + size):
                return
            payload = bytes(self._pending[_HEADER.size : end])
            del self._pending[:end]
            await self._deliver(number, payload)

    async def _deliver(self, number: int, payload: bytes) -> None:
        if payload and number not in self._writers:
            if len(self._writers) >= MAX_CONNECTIONS:
                return await self._reply(number, b"")
            await self._connect(number)
        if writer := self._writers.get(number):
            if not payload:
                return writer.close()
            with suppress(ConnectionError):
                writer.write(payload)
                await writer.drain()

    async def _connect(self, number: int) -> None:
        ours, servers = socket.socketpair()
        await asyncio.get_running_loop().connect_accepted_socket(self._server, servers)
        reader, self._writers[number] = await asyncio.open_connection(sock=ours)
        task = asyncio.create_task(self._return_replies(number, reader))
        self._returning.add(task)
        task.add_done_callback(self._returning.discard)

    async def _return_replies(self, number: int, reader: asyncio.StreamReader) -> None:
        # A sandbox that fails here also fails the next `receive`, which reports it.
        with suppress(Exception):
            while data := await reader.read(MAX_FRAME_BYTES):
                await self._reply(number, data)
        self._writers.pop(number).close()
        with suppress(Exception):
            await self._reply(number, b"")

    async def _reply(self, number: int, data: bytes) -> None:
        async with self._sending:
            await self._send(_HEADER.pack(number, len(data)) + data)

    async def _forward(self, request: web.BaseRequest) -> web.Response:
        key, headers = self._endpoint.api_key, request.headers
        if headers.get("Authorization") != f"Bearer {key}" and headers.get("x-api-key") != key:
            self.refusal = _WRONG_KEY["message"]
            return web.json_response({"type": "error", "error": _WRONG_KEY}, status=401)
        if headers.get("Expect", "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        # Both are replaced, or a second header could name another episode.
        passed = _end_to_end(headers) | {"authorization": f"Bearer {key}", "x-api-key": key}
        url = URL(self._endpoint.base_url).with_path(request.path).with_query(request.query)
        body = request.content if request.can_read_body else None
        async with self._client.request(request.method, url, headers=passed, data=body) as answer:
            content = await answer.read()
        if not answer.ok:
            self.refusal = content.decode(errors="replace")
        samples = request.method == "POST" and not request.path.endswith("_tokens")
        self.has_reply |= answer.ok and samples
        return web.Response(body=content, status=answer.status, headers=_end_to_end(answer.headers))


def _end_to_end(headers: Mapping[str, str]) -> dict[str, str]:
    return {k.lower(): value for k, value in headers.items() if k.lower() not in _OF_ONE_HOP}
