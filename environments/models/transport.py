"""Posts JSON to a model server, from any thread or event loop, and retries what may pass.

All requests share one background loop, so connections and limits outlive a caller's loop.
The key goes into one header and is blanked in whatever comes back. The `openai` client would not
retry a failure inside a 200, which gateways send, nor wait out a Retry-After above two minutes.
"""

import asyncio
import atexit
import json
import logging
import os
import random
import threading
import time
import urllib.request
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar
from urllib.parse import urlsplit

import aiohttp

from environments.data.text_files import InputError
from environments.models.managed_server import ContextFull
from environments.models.overflow import is_overflow
from environments.outcome import EpisodeLost, Lost
from sandboxes.quota import retry_after_seconds

logger = logging.getLogger(__name__)
T = TypeVar("T")

FIRST_BACKOFF = 0.5
LONGEST_BACKOFF = 30
CONNECT_TIMEOUT = 30
SHORTEST_SECRET = 4
SHORTEST_SECRET_IN_REPLIES = 12
"""Shorter keys are stand-ins such as EMPTY, which a model may write as an ordinary word."""

_jitter = random.SystemRandom()  # Forks would share a seed, and the global one draws the items.
_RETRYABLE_STATUSES = (408, 409, 425, 429)


class Rejected(EpisodeLost):
    """The server blames the request, so another wording of it may pass."""


@dataclass(frozen=True)
class ServerInfo:
    model_name: str
    base_url: str
    server_type: str
    api_key: str = field(default="", repr=False)


@dataclass
class _Failure(Exception):
    text: str
    retryable: bool = True
    retry_after: float = 0
    context_full: bool = False
    blames_request: bool = False


class Transport:
    def __init__(
        self, base_url: str, api_key: str | None, timeout: float, max_requests: int, retries: int
    ) -> None:
        parts = urlsplit(base_url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise InputError("a model server's base_url must start with http:// or https://")
        if parts.username:
            raise InputError("a model server's base_url cannot hold a password. Use api_key")
        self._parts = parts._replace(path=parts.path.rstrip("/"))
        self.address = self._parts._replace(query="").geturl()
        self._key = (api_key or "").strip()
        if not (self._key.isascii() and self._key.isprintable()):
            raise InputError("api_key holds a line break or another character that no key has")
        self._timeout, self._retries = timeout, retries
        self._slots = asyncio.Semaphore(max_requests)
        self._proxy = proxy_for(base_url)
        self._warned_at = -float("inf")

    async def post(self, path: str, body: Mapping[str, Any], read: Callable[[Any], T]) -> T:
        """`read` parses the answer. If it cannot, the request counts as failed.

        Raises ContextFull, or EpisodeLost once the retries are spent.
        """
        data = json.dumps(body, default=_plain).encode()
        posting = self._post(path, data, read)
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(posting, _shared.loop()))

    async def _post(self, path: str, data: bytes, read: Callable[[Any], T]) -> T:
        async with self._slots:
            for attempt in range(1, self._retries + 2):
                try:
                    return await self._post_once(path, data, read)
                except _Failure as error:
                    failure = error
                text = " ".join(self._blank(failure.text, SHORTEST_SECRET).split())[:500]
                if failure.context_full:
                    raise ContextFull(text)
                backoff = min(FIRST_BACKOFF * 2 ** (attempt - 1), LONGEST_BACKOFF)
                wait = max(failure.retry_after, backoff * _jitter.uniform(0.5, 1))
                if failure.retry_after > self._timeout:
                    text += f" (it asks to wait {wait:.0f} s, which is longer than the timeout)"
                    break
                if not failure.retryable or attempt > self._retries:
                    break
                self._warn(f"{self.address}{path} {text}. Trying again in {wait:.1f} s")
                await asyncio.sleep(wait)
        tries = f" (after {attempt} tries)" if attempt > 1 else ""
        kind = Rejected if failure.blames_request else EpisodeLost
        raise kind(Lost("engine", f"{self.address}{path} {text}{tries}"))

    async def _post_once(self, path: str, data: bytes, read: Callable[[Any], T]) -> T:
        headers = {"Content-Type": "application/json"}
        if self._key:
            headers["Authorization"] = f"Bearer {self._key}"
        try:
            async with _shared.session().post(
                self._parts._replace(path=self._parts.path + path).geturl(),
                data=data,
                headers=headers,
                proxy=self._proxy,
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(self._timeout, sock_connect=CONNECT_TIMEOUT),
            ) as response:
                text = (await response.read()).decode(errors="replace")
        except aiohttp.ClientError as error:
            raise _Failure(f"cannot be reached: {type(error).__name__}: {error}") from None
        except TimeoutError:
            raise _Failure(f"did not answer in {self._timeout:g} s") from None

        answer: Any = None
        with suppress(ValueError):
            answer = json.loads(self._blank(text, SHORTEST_SECRET_IN_REPLIES))
        if response.status != 200 and isinstance(answer, list) and answer:
            answer = answer[0]  # Gemini puts its error in a list.
        fault = answer.get("error") if isinstance(answer, dict) else None
        if response.status != 200 or fault:
            raise _refusal(response.status, fault or answer or text, response.headers)
        try:
            return read(answer)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            shown = text if answer is None else json.dumps(answer)
            raise _Failure(f"gave an answer that cannot be used ({error!r}): {shown}") from None

    def _blank(self, text: str, shortest: int) -> str:
        return text.replace(self._key, "[key]") if len(self._key) >= shortest else text

    def _warn(self, text: str) -> None:
        """Hundreds of requests fail together, and one line says it all."""
        if time.monotonic() > self._warned_at + 10:
            self._warned_at = time.monotonic()
            logger.warning("%s", text)


def key_from_environment(url: str) -> str:
    is_openrouter = urlsplit(url).hostname == "openrouter.ai"
    return os.getenv("OPENROUTER_API_KEY" if is_openrouter else "OPENAI_API_KEY", "")


def proxy_for(url: str) -> str | None:
    parts = urlsplit(url)
    host = parts.hostname or ""
    if host in ("localhost", "::1") or host.startswith("127.") or urllib.request.proxy_bypass(host):
        return None
    return urllib.request.getproxies().get(parts.scheme)


def _refusal(status: int, fault: Any, headers: Mapping[str, str]) -> _Failure:
    details = fault if isinstance(fault, dict) else {"message": fault}
    if status == 200:  # Gateways report their provider's failure inside a success.
        status = details["code"] if isinstance(details.get("code"), int) else 500
    message = str(details.get("message") or fault)
    if isinstance(metadata := details.get("metadata"), dict) and metadata.get("raw"):
        message += f": {metadata['raw']}"  # OpenRouter keeps the provider's own words here.
    return _Failure(
        f"answered {status}: {message}",
        retryable=status >= 500 or status in _RETRYABLE_STATUSES,
        retry_after=retry_after_seconds(headers.get("Retry-After")),
        context_full=is_overflow(status, f"{message} {fault}"),
        blames_request=status in (400, 422),
    )


def _plain(value: Any) -> Any:
    if hasattr(value, "model_dump"):
        return value.model_dump(exclude_none=True)
    raise TypeError(f"a request cannot hold a {type(value).__name__}")


class _SharedLoop:
    """Starts with the first request."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._session: aiohttp.ClientSession | None = None

    def loop(self) -> asyncio.AbstractEventLoop:
        with self._lock:
            if self._loop is None:
                self._loop = asyncio.new_event_loop()
                threading.Thread(target=self._loop.run_forever, name="models", daemon=True).start()
                atexit.register(self._close)
            return self._loop

    def session(self) -> aiohttp.ClientSession:
        if self._session is None:
            # uvicorn drops a connection that has been idle for 5 s.
            connector = aiohttp.TCPConnector(limit=0, keepalive_timeout=4)
            self._session = aiohttp.ClientSession(
                connector=connector, cookie_jar=aiohttp.DummyCookieJar()
            )
        return self._session

    def _close(self) -> None:
        if self._session:
            with suppress(TimeoutError):
                asyncio.run_coroutine_threadsafe(self._session.close(), self.loop()).result(5)


_shared = _SharedLoop()
_inherited: list[_SharedLoop] = []


def _start_afresh() -> None:
    """A fork has none of the parent's threads, so it needs a loop of its own."""
    global _shared
    # Kept, since the session's finalizer would take its sockets off the parent's poller.
    _inherited.append(_shared)
    _shared = _SharedLoop()


os.register_at_fork(after_in_child=_start_afresh)
