"""The SOCKS5 proxy that is one episode's only way to the network.

Chromium hands it host names unresolved, for pages, subresources, workers and websockets alike.
It resolves each name once, and connects to an address that it has checked or not at all.
"""

import asyncio
from asyncio import StreamReader, StreamWriter
from contextlib import suppress

from environments.tools.web import addresses

MAX_BYTES_PER_CALL = 128 * 2**20
MAX_CONNECTIONS = 256
CONNECT_TIMEOUT = 10

_CONNECT_BY_NAME = b"\x05\x01\x00\x03"
_NO_AUTHENTICATION = b"\x05\x00"
_GRANTED = b"\x05\x00\x00\x01" + bytes(6)
_REFUSED = b"\x05\x02\x00\x01" + bytes(6)


class Gateway:
    def __init__(self) -> None:
        self.problem: str | None = None
        """Why a connection last failed. Chromium reports only that the proxy did."""
        self._bytes = 0
        self._connections: set[asyncio.Task[None]] = set()
        self._server: asyncio.Server | None = None

    async def start(self) -> str:
        """Returns the proxy's URL."""
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        return f"socks5://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"

    def renew(self) -> None:
        """Each tool call brings a fresh allowance of bytes."""
        self._bytes, self.problem = 0, None

    async def close(self) -> None:
        if self._server:
            self._server.close()
        for connection in self._connections:
            connection.cancel()
        await asyncio.gather(*self._connections, return_exceptions=True)

    def _accept(self, reader: StreamReader, writer: StreamWriter) -> None:
        if len(self._connections) >= MAX_CONNECTIONS:
            self.problem = f"The page has {MAX_CONNECTIONS} connections open already"
            writer.close()
            return
        connection = asyncio.create_task(self._serve(reader, writer))
        self._connections.add(connection)
        connection.add_done_callback(self._connections.discard)
        connection.add_done_callback(lambda _: writer.close())

    async def _serve(self, reader: StreamReader, writer: StreamWriter) -> None:
        with suppress(OSError, EOFError, ValueError):
            host, port = await asyncio.wait_for(_handshake(reader, writer), CONNECT_TIMEOUT)
            try:
                far_reader, far_writer = await _connect(host, port)
            except OSError as error:
                self.problem = f"Cannot connect to {host}: {str(error) or 'no answer'}"
                writer.write(_REFUSED)
                return
            writer.write(_GRANTED)
            upload = asyncio.create_task(self._copy(reader, far_writer))
            try:
                await self._copy(far_reader, writer)
            finally:
                upload.cancel()
                far_writer.transport.abort()

    async def _copy(self, source: StreamReader, sink: StreamWriter) -> None:
        with suppress(OSError):
            while chunk := await source.read(2**16):
                self._bytes += len(chunk)
                if self._bytes > MAX_BYTES_PER_CALL:
                    self.problem = f"The page moved over {MAX_BYTES_PER_CALL // 2**20} MiB"
                    break
                if sink.is_closing():
                    break
                sink.write(chunk)
                await sink.drain()
        sink.close()


async def _handshake(reader: StreamReader, writer: StreamWriter) -> tuple[str, int]:
    _, methods = await reader.readexactly(2)
    await reader.readexactly(methods)
    writer.write(_NO_AUTHENTICATION)
    # Chromium sends even numeric addresses as names.
    if await reader.readexactly(4) != _CONNECT_BY_NAME:
        raise ValueError("Not a request that Chromium makes.")
    (length,) = await reader.readexactly(1)
    host = await reader.readexactly(length)
    return host.decode("ascii"), int.from_bytes(await reader.readexactly(2))


async def _connect(host: str, port: int) -> tuple[StreamReader, StreamWriter]:
    failure = OSError("the host has no address")
    for target in await addresses.resolve(host, port):
        try:
            return await asyncio.wait_for(_connect_to(target), CONNECT_TIMEOUT)
        except OSError as error:
            failure = error
    raise failure


async def _connect_to(target: addresses.AddressInfo) -> tuple[StreamReader, StreamWriter]:
    connection = addresses.guarded_socket(target)
    try:
        connection.setblocking(False)
        await asyncio.get_running_loop().sock_connect(connection, target[4])
    except BaseException:
        connection.close()
        raise
    return await asyncio.open_connection(sock=connection)
