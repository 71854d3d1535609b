"""HTTP with a bound on the time and on the bytes of every reply, before and after inflating.

Nothing passes from one request to the next but open connections: there are no cookies.
"""

import asyncio
import socket
import zlib
from dataclasses import dataclass
from typing import Any

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult

from environments.tools.episode import ToolFailure
from environments.tools.web import addresses

MAX_BODY_BYTES = 5 * 2**20
MAX_REDIRECTS = 10
PAGE_TIMEOUT = 30
SERVICE_TIMEOUT = 60

_HEADERS = {"User-Agent": "Mozilla/5.0 (compatible; rollout-cluster)", "Accept-Encoding": "gzip"}


@dataclass(frozen=True)
class Reply:
    url: str
    status: int
    content_type: str
    charset: str | None
    body: bytes
    retry_after: str | None = None


class Client:
    def __init__(self) -> None:
        # Separate, so that a model's request never reuses a connection that was made unchecked.
        self._pages = _session(socket_factory=addresses.guarded_socket)
        self._services = _session()

    async def get_page(self, url: str) -> Reply:
        """For a URL that a model chose."""
        return await _request(self._pages, "GET", url, PAGE_TIMEOUT, max_redirects=MAX_REDIRECTS)

    async def ask_service(self, method: str, url: str, **options: Any) -> Reply:
        """For a URL that the user configured. A redirect would carry the key elsewhere."""
        return await _request(
            self._services, method, url, SERVICE_TIMEOUT, allow_redirects=False, **options
        )

    async def aclose(self) -> None:
        await self._pages.close()
        await self._services.close()


class _Resolver(AbstractResolver):
    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_UNSPEC
    ) -> list[ResolveResult]:
        return [
            ResolveResult(hostname=host, host=to[0], port=port, family=kind, proto=proto, flags=0)
            for kind, _, proto, _, to in await addresses.resolve(host, port)
        ]

    async def close(self) -> None:
        pass


def _session(**connector: Any) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, resolver=_Resolver(), **connector),
        cookie_jar=aiohttp.DummyCookieJar(),
        headers=_HEADERS,
        auto_decompress=False,
    )


async def _request(
    session: aiohttp.ClientSession, method: str, url: str, seconds: float, **options: Any
) -> Reply:
    try:
        async with asyncio.timeout(seconds), session.request(method, url, **options) as response:
            body = await _read(response)
            kind, wait = response.content_type, response.headers.get("Retry-After")
            return Reply(str(response.url), response.status, kind, response.charset, body, wait)
    except TimeoutError:
        raise ToolFailure(f"No complete reply in {seconds:g} s.") from None
    except aiohttp.TooManyRedirects:
        raise ToolFailure(f"Gave up after {MAX_REDIRECTS} redirects.") from None
    except aiohttp.RedirectClientError:
        raise ToolFailure("Redirected to something other than an http or https URL.") from None
    except aiohttp.ClientConnectorError as error:
        raise addresses.Unreachable(f"Cannot connect to {error.host}: {error.os_error}.") from None
    except (aiohttp.ClientError, OSError, ValueError, zlib.error) as error:
        raise ToolFailure(f"The request failed: {type(error).__name__}: {error}") from None


async def _read(response: aiohttp.ClientResponse) -> bytes:
    encoding = response.headers.get("Content-Encoding", "").lower()
    if encoding not in ("", "identity", "gzip", "x-gzip", "deflate"):
        raise ToolFailure(f"The reply has an encoding that was not asked for: {encoding}.")
    inflater = zlib.decompressobj(32 + zlib.MAX_WBITS) if encoding not in ("", "identity") else None
    body, received = bytearray(), 0
    async for chunk in response.content.iter_chunked(2**16):
        received += len(chunk)
        body += inflater.decompress(chunk, MAX_BODY_BYTES + 1 - len(body)) if inflater else chunk
        if max(received, len(body), response.content_length or 0) > MAX_BODY_BYTES:
            raise ToolFailure(f"The reply is over the limit of {MAX_BODY_BYTES // 2**20} MiB.")
    return bytes(body)
