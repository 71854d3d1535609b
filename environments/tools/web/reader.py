"""Reads a page without a provider.

Parsing runs in other processes, which can be killed. In a thread, a page built to be slow would
hold the interpreter's lock against every episode.
"""

import asyncio
import json
import os
import sys
from asyncio.subprocess import DEVNULL, PIPE, Process
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Self

from environments.tools.episode import ToolFailure
from environments.tools.resources import shared
from environments.tools.web.providers import MAX_PAGE_CHARS, Page
from environments.tools.web.service import open_client
from sandboxes.interface import SandboxError

if TYPE_CHECKING:
    from environments.tools.web.client import Reply

EXTRACT_TIMEOUT = 15
MAX_PAGES_AT_ONCE = 128

_START_TIMEOUT = 120
_HTML_TYPES = ("text/html", "application/xhtml+xml")
_TEXT_ENDINGS = ("json", "xml", "javascript", "yaml", "toml")


class Reader:
    def __init__(self) -> None:
        self._pages = asyncio.Semaphore(MAX_PAGES_AT_ONCE)
        self._extractors = asyncio.Semaphore(min(os.cpu_count() or 1, 8))
        self._idle: list[Process] = []

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        while self._idle:
            await _end(self._idle.pop())

    async def read(self, url: str) -> Page:
        client = await shared().get(open_client)
        async with self._pages:
            reply = await client.get_page(url)
            if reply.status >= 400:
                raise ToolFailure(f"The server answered HTTP {reply.status}.")
            is_html = _is_html(reply)
            async with self._extractors:
                title, text = await self._extract(reply, is_html)
        return Page(reply.url, title, text)

    async def _extract(self, reply: "Reply", is_html: bool) -> list[str]:
        job = {
            "size": len(reply.body),
            "charset": reply.charset,
            "url": reply.url,
            "is_html": is_html,
            "limit": MAX_PAGE_CHARS + 1,
        }
        self._idle = [process for process in self._idle if process.returncode is None]
        process = self._idle.pop() if self._idle else await _start()
        assert process.stdin and process.stdout
        try:
            async with asyncio.timeout(EXTRACT_TIMEOUT):
                process.stdin.writelines([json.dumps(job).encode(), b"\n", reply.body])
                texts = json.loads(await process.stdout.readline())
        except BaseException as error:
            await _end(process)
            if isinstance(error, OSError | ValueError):
                raise ToolFailure("The page is too complex to read.") from None
            raise
        self._idle.append(process)
        return texts


def _is_html(reply: "Reply") -> bool:
    """False for other text. Anything else is refused."""
    kind, start = reply.content_type, reply.body[:1024]
    if kind in _HTML_TYPES:
        return True
    if kind.startswith("text/") or kind.endswith(_TEXT_ENDINGS):
        return False
    if kind == "application/octet-stream" and b"\0" not in start:  # Also when no type was given.
        return b"<html" in start.lower()
    raise ToolFailure(f"Only HTML and text can be read, not {kind}.")


async def _start() -> Process:
    command = [sys.executable, "-P", str(Path(__file__).with_name("extractor.py"))]
    process = await asyncio.create_subprocess_exec(
        *command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL, limit=2**20
    )
    assert process.stdout
    try:
        with suppress(TimeoutError):
            async with asyncio.timeout(_START_TIMEOUT):
                if await process.stdout.readline():
                    return process
        raise SandboxError(f"The page extractor did not start. To see why: {' '.join(command)}")
    except BaseException:
        await _end(process)
        raise


async def _end(process: Process) -> None:
    with suppress(ProcessLookupError):
        process.kill()
    await process.wait()
