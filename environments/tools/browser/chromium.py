"""The one browser that a process's episodes share. If it dies, the next episode gets a new one."""

import asyncio
import logging
import os
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Self

import psutil
from playwright.async_api import Browser, Error, Playwright, async_playwright

from environments.tools.browser import settings
from sandboxes.interface import SandboxError
from sandboxes.temporary import short_path, temporary_folder

logger = logging.getLogger(__name__)

MAX_PAGE_MEMORY_BYTES = 2**30
START_TIMEOUT = 90
PROBE_TIMEOUT = 20

_FLAGS = (
    # The browser resolves no name and sends no UDP itself, so the gateways see everything.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--disable-quic",
    "--webrtc-ip-handling-policy=disable_non_proxied_udp",
    "--force-webrtc-ip-handling-policy=disable_non_proxied_udp",  # The headless shell's spelling.
)
# Playwright turns off these defences against pages that flood the browser.
_UNWANTED_FLAGS = ("--disable-popup-blocking", "--disable-ipc-flooding-protection")
_INHERITED = ("PATH", "HOME", "LANG", "TZ", "LD_LIBRARY_PATH", "FONTCONFIG_PATH")


class Chromium:
    """Starts in a task of its own, so that an episode cancelled meanwhile leaves no half of it."""

    def __init__(self) -> None:
        self._browser: asyncio.Future[Browser] | None = None
        self._running: asyncio.Task[None] | None = None
        self._stop = asyncio.Event()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._stop.set()
        if self._running:
            await self._running

    async def get(self) -> Browser:
        if self._browser and self._browser.done():
            known = self._browser
            if not known.exception() and await is_alive(known.result()):
                return known.result()
            if self._browser is known:
                self._stop.set()
                self._browser, self._stop = None, asyncio.Event()
        if self._browser is None:
            self._browser = asyncio.get_running_loop().create_future()
            self._running = asyncio.create_task(_run(self._browser, self._stop, self._running))
        return await asyncio.shield(self._browser)


async def is_alive(browser: Browser) -> bool:
    """Asks, because `is_connected` stays true when the browser freezes or its driver dies."""
    try:
        async with asyncio.timeout(PROBE_TIMEOUT):
            await (await browser.new_browser_cdp_session()).detach()
    except Exception:
        return False
    return True


async def _run(
    started: asyncio.Future[Browser], stop: asyncio.Event, previous: asyncio.Task[None] | None
) -> None:
    try:
        async with AsyncExitStack() as stack:
            # Chromium keeps a socket among its temporary files.
            temp = stack.enter_context(short_path(stack.enter_context(temporary_folder("browser"))))
            playwright = await stack.enter_async_context(async_playwright())
            starting = _attach(playwright) if settings.cdp_url() else _launch(playwright, temp)
            browser = await starting
            started.set_result(browser)
            watch = None if settings.cdp_url() else asyncio.create_task(_limit_memory(browser))
            await stop.wait()
            if watch:
                watch.cancel()
            await asyncio.wait_for(browser.close(), PROBE_TIMEOUT)
    except Exception as error:
        if not started.done():
            started.set_exception(SandboxError(f"The browser did not start: {error}"))
    if previous:
        await previous


async def _attach(playwright: Playwright) -> Browser:
    try:
        return await playwright.chromium.connect_over_cdp(
            settings.cdp_url(), timeout=START_TIMEOUT * 1000
        )
    except Error:
        # Playwright's message quotes the URL, and such URLs often hold a token.
        raise ConnectionError("no DevTools endpoint accepted us at BROWSER_CDP_URL.") from None


async def _launch(playwright: Playwright, temp: Path) -> Browser:
    inherited = {name: os.environ[name] for name in _INHERITED if name in os.environ}

    async def launch(sandbox: bool) -> Browser:
        return await playwright.chromium.launch(
            executable_path=settings.executable(),
            args=_FLAGS,
            ignore_default_args=_UNWANTED_FLAGS,
            env={**inherited, "TMPDIR": str(temp)},
            chromium_sandbox=sandbox,
            handle_sigint=False,
            timeout=START_TIMEOUT * 1000,
        )

    if os.geteuid() != 0:
        with suppress(Error):
            return await launch(sandbox=True)
    browser = await launch(sandbox=False)
    logger.warning(
        "Chromium runs without its own sandbox, which needs user namespaces and a user other "
        "than root."
    )
    return browser


async def _limit_memory(browser: Browser) -> None:
    """Chromium limits a page's JavaScript heap, but not its buffers, images or document."""
    with suppress(Exception):  # The browser has gone.
        devtools = await browser.new_browser_cdp_session()
        while True:
            processes = (await devtools.send("SystemInfo.getProcessInfo"))["processInfo"]
            renderers = [process["id"] for process in processes if process["type"] == "renderer"]
            await asyncio.to_thread(_kill_oversized, renderers)
            await asyncio.sleep(0.5)


def _kill_oversized(pids: list[int]) -> None:
    for pid in pids:
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            # A browser in a container of its own reports ids that mean other processes here.
            if (
                process.memory_info().rss > MAX_PAGE_MEMORY_BYTES
                and psutil.Process() in process.parents()
                and "--type=renderer" in " ".join(process.cmdline())
            ):
                process.kill()
