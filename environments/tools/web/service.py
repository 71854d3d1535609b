"""Calls a JSON service that the user configured. No key is ever part of what comes back.

A rate limit is waited out. A failure that no request can have caused, such as a spent budget, loses
the episode. Any other is a tool error, or a policy could provoke it to escape its score.
"""

import asyncio
import importlib
import json
import logging
import os
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar
from urllib.parse import unquote, urlsplit

from environments.tools.episode import ToolFailure
from environments.tools.resources import shared
from environments.tools.web.addresses import Unreachable
from environments.tools.web.text import clip
from sandboxes.interface import SandboxError
from sandboxes.quota import OverQuota, QuotaClock, retry_after_seconds

if TYPE_CHECKING:
    from environments.tools.web.client import Client, Reply

logger = logging.getLogger(__name__)

DEADLINE = 90
RETRY_DELAYS = (1.0, 4.0)

KEY_VARIABLES = (
    *("TAVILY_API_KEY", "FIRECRAWL_API_KEY", "EXA_API_KEY"),
    *("AUXILIARY_VISION_API_KEY", "OPENROUTER_API_KEY"),
)
URL_VARIABLES = (
    *("SEARXNG_URL", "TAVILY_BASE_URL", "FIRECRAWL_API_URL", "EXA_BASE_URL"),
    "AUXILIARY_VISION_BASE_URL",
)

_PASSING_FAULTS = (500, 502, 503, 504)
# Anything shorter is a placeholder, such as "test", and hiding it would mangle pages.
_MIN_SECRET_CHARS = 6


class Service:
    outages: ClassVar[dict[int, str]] = {
        401: "Check its key.",
        402: "Its credits are used up.",
        503: "It is out of service.",
    }
    """The statuses that lose the episode, each with advice for the user."""

    def __init__(self, url: str, headers: dict[str, str]) -> None:
        self.name = type(self).__name__
        self._url = url.rstrip("/")
        self._headers = headers
        self._clock = QuotaClock()

    @asynccontextmanager
    async def consulted(self, clock: QuotaClock | None = None) -> AsyncIterator[None]:
        """Gives the block a deadline by the episode's clock, and words its failures."""
        self._clock = clock or self._clock
        try:
            async with self._clock.timeout(DEADLINE):
                yield
        except ToolFailure as failure:
            raise ToolFailure(without_secrets(str(failure))) from None
        except TimeoutError:
            raise ToolFailure(f"{self.name} did not finish in {DEADLINE} s.") from None
        except (LookupError, TypeError, AttributeError, ValueError, RecursionError):
            raise ToolFailure(f"{self.name} sent a reply of an unexpected form.") from None

    async def _ask(self, method: str, path: str, **options: Any) -> Any:
        return await self._clock.wait_out(lambda: self._ask_once(method, path, **options))

    async def _ask_once(self, method: str, path: str, **options: Any) -> Any:
        reply = await self._request(method, path, **options)
        status = reply.status
        if status == 200:
            answer = await asyncio.to_thread(json.loads, reply.body)
            if (status := self._status_in(answer)) == 200:
                return answer
        problem = f"{self.name} answered HTTP {status}."
        detail = clip(without_secrets(reply.body.decode(errors="replace")), 300)
        if status == 429 or (status == 503 and reply.retry_after):
            raise OverQuota(self.name, f"HTTP {status} {detail}".strip(), self._retry_after(reply))
        if advice := self.outages.get(status):
            raise SandboxError(f"{problem} {advice} {detail}".strip())
        _warn_once(problem)
        raise ToolFailure(f"{problem} {detail}")

    async def _request(self, method: str, path: str, **options: Any) -> "Reply":
        client, delays = await shared().get(open_client), list(RETRY_DELAYS)
        while True:
            try:
                reply = await client.ask_service(
                    method, self._url + path, headers=self._headers, **options
                )
                is_limit = reply.status == 503 and reply.retry_after
                if is_limit or not delays or reply.status not in _PASSING_FAULTS:
                    return reply
            except Unreachable as failure:
                if not delays:
                    raise SandboxError(without_secrets(f"{self.name}: {failure}")) from None
            except ToolFailure as failure:
                _warn_once(f"{self.name} gave no usable reply.")
                raise ToolFailure(f"{self.name}: {failure}") from None
            await asyncio.sleep(delays.pop(0))

    def _status_in(self, answer: Any) -> int:
        """For a service that reports failures inside a success."""
        return 200

    def _retry_after(self, reply: "Reply") -> float:
        return retry_after_seconds(reply.retry_after)


@asynccontextmanager
async def open_client() -> AsyncIterator["Client"]:
    # Importing aiohttp reads the system's certificates, which is too slow for the loop.
    module = await asyncio.to_thread(importlib.import_module, "environments.tools.web.client")
    async with aclosing(module.Client()) as client:
        yield client


def setting(name: str) -> str:
    return os.environ.get(name, "").strip()


def bearer(key: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {key}"} if key else {}


def without_secrets(text: str) -> str:
    """Services quote keys back in their errors, and libraries quote URLs with passwords."""
    secrets = [setting(name) for name in KEY_VARIABLES]
    for url in map(setting, URL_VARIABLES):
        try:
            password = urlsplit(url if "//" in url else f"//{url}").password or ""
        except ValueError:
            password = url
        secrets += [password, unquote(password)]
    for secret in secrets:
        if len(secret) >= _MIN_SECRET_CHARS:
            text = text.replace(secret, "[hidden]")
    return text


@cache
def _warn_once(problem: str) -> None:
    logger.warning("%s Models see that as a tool error.", problem)
