"""Calls a JSON service that the user configured. No key is ever part of what comes back."""

import asyncio
import importlib
import json
import logging
import os
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from functools import cache
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlsplit

from environments.tools.episode import ToolFailure
from environments.tools.resources import shared
from environments.tools.web.text import clip

if TYPE_CHECKING:
    from environments.tools.web.client import Client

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

_PASSING_FAULTS = (429, 500, 502, 503, 504)
# Anything shorter is a placeholder, such as "test", and hiding it would mangle pages.
_MIN_SECRET_CHARS = 6


class Service:
    def __init__(self, url: str, headers: dict[str, str]) -> None:
        self.name = type(self).__name__
        self._url = url.rstrip("/")
        self._headers = headers

    @asynccontextmanager
    async def consulted(self) -> AsyncIterator[None]:
        """Gives the block a deadline, and makes whatever goes wrong in it a ToolFailure."""
        try:
            async with asyncio.timeout(DEADLINE):
                yield
        except ToolFailure as failure:
            raise ToolFailure(without_secrets(str(failure))) from None
        except TimeoutError:
            raise ToolFailure(f"{self.name} did not finish in {DEADLINE} s.") from None
        except (LookupError, TypeError, AttributeError, ValueError, RecursionError):
            raise ToolFailure(f"{self.name} sent a reply of an unexpected form.") from None

    async def _ask(self, method: str, path: str, **options: Any) -> Any:
        client = await shared().get(open_client)
        for delay in (*RETRY_DELAYS, None):
            try:
                reply = await client.ask_service(
                    method, self._url + path, headers=self._headers, **options
                )
            except ToolFailure as failure:
                _warn_once(f"{self.name} gave no usable reply.")
                raise ToolFailure(f"{self.name}: {failure}") from None
            if delay is None or reply.status not in _PASSING_FAULTS:
                break
            await asyncio.sleep(delay)
        if reply.status != 200:
            problem = f"{self.name} answered HTTP {reply.status}.{self._advice(reply.status)}"
            _warn_once(problem)
            detail = without_secrets(reply.body.decode(errors="replace"))
            raise ToolFailure(f"{problem} {clip(detail, 300)}")
        return await asyncio.to_thread(json.loads, reply.body)

    def _advice(self, status: int) -> str:
        return " Check its key." if status == 401 else ""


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
