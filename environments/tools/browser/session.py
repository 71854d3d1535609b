"""One episode's browser context: its own cookies, storage, tabs and way to the network.

Every call has a deadline. A page that hangs or crashes is closed and the context lives on. Only
the loss of the browser itself, which is not the episode's doing, raises SandboxError.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any, Self

from playwright.async_api import Browser, BrowserContext, Error, Page

from environments.tools.browser import settings
from environments.tools.browser.chromium import START_TIMEOUT, Chromium, is_alive
from environments.tools.browser.gateway import Gateway
from environments.tools.browser.tab import ACTION_TIMEOUT, NAVIGATION_TIMEOUT, SCRIPTS, Tab
from environments.tools.episode import ToolFailure
from environments.tools.resources import shared
from environments.tools.web.addresses import private_allowed
from environments.tools.web.text import clip
from sandboxes.interface import SandboxError

CALL_TIMEOUT = 45
MAX_TABS = 8

_START_AGAIN = "Use browser_navigate to go on."
_REFUSED = "net::ERR_SOCKS_CONNECTION_FAILED"


class Session:
    _browser: Browser
    _context: BrowserContext

    def __init__(self) -> None:
        self._gateway = Gateway()
        self._turn = asyncio.Lock()
        self._tabs: list[Tab] = []

    async def __aenter__(self) -> Self:
        self._browser = await (await shared().get(Chromium)).get()
        opening = asyncio.create_task(self._open())
        try:
            await asyncio.wait_for(asyncio.shield(opening), START_TIMEOUT)
        except BaseException as error:
            # Abandoned half-way, the context would stay in the browser for good.
            await asyncio.wait([opening], timeout=ACTION_TIMEOUT)
            opening.cancel()
            await self.__aexit__()
            if isinstance(error, Exception):
                raise SandboxError(f"The browser opened no context: {error!r}") from None
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._gateway.close()
        with suppress(Exception):  # It never opened, or went with the browser.
            await self._context.close()

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """The length of one tool call."""
        async with self._turn:
            self._gateway.renew()
            try:
                async with asyncio.timeout(CALL_TIMEOUT):
                    yield
            except SandboxError:
                raise
            except Exception as error:
                raise await self._explained(error) from None

    @property
    def tab(self) -> Tab:
        """The newest one."""
        if not self._tabs:
            raise ToolFailure(f"No page is open. {_START_AGAIN}")
        return self._tabs[-1]

    async def navigate(self, url: str) -> None:
        """Keeps one tab, so that `back` has one meaning."""
        for older in self._tabs[:-1]:
            await older.page.close()
        if self._tabs and not await self.tab.responds():
            await self.tab.page.close()
        if not self._tabs:
            await self._context.new_page()
        await self.tab.go_to(url)

    async def back(self) -> None:
        """From the first page of a tab that another opened, back is that other tab."""
        if await self.tab.go_back():
            return
        if len(self._tabs) == 1:
            raise ToolFailure("There is no earlier page.")
        await self.tab.page.close()

    @asynccontextmanager
    async def acting(self) -> AsyncIterator[Tab]:
        """Waits after the block for the page or the tab that its input opens."""
        tab = self.tab
        url, popups = tab.page.url, await tab.popups_asked_for()
        yield tab
        with suppress(Error, TimeoutError):  # The input may have closed the tab.
            if await tab.popups_asked_for() > popups and self._tabs[-1:] == [tab]:
                await self._context.wait_for_event("page")
        if self._tabs:
            await self.tab.settle()
            now = self.tab.page.url
            if now.startswith("chrome-error:") and now != url:
                raise ToolFailure(f"{self._gateway.problem or 'The page did not load'}.")

    def _admit(self, page: Page) -> None:
        tab = Tab(page)
        if len(self._tabs) >= MAX_TABS:
            tab.discard()
            return
        self._tabs.append(tab)
        page.once("close", lambda _: self._tabs.remove(tab))
        # Calls to a crashed page get no answer until it is closed.
        page.once("crash", lambda _: tab.discard())

    async def _explained(self, error: Exception) -> Exception:
        if isinstance(error, ToolFailure) and self._tabs:
            return error
        if not await is_alive(self._browser):
            return SandboxError("The browser has died.")
        if isinstance(error, ToolFailure):
            return error
        if self._tabs and not await (tab := self.tab).responds():
            with suppress(Error, TimeoutError):
                await asyncio.wait_for(tab.page.close(), ACTION_TIMEOUT)
            return ToolFailure(f"The page hung or crashed, and was closed. {_START_AGAIN}")
        if not self._tabs:
            return ToolFailure(f"The page closed or crashed. {_START_AGAIN}")
        if isinstance(error, TimeoutError):
            return ToolFailure(f"The browser did not finish in {CALL_TIMEOUT} s.")
        if self._gateway.problem and _REFUSED in str(error):
            return ToolFailure(f"{self._gateway.problem}.")
        return ToolFailure(clip(" ".join(str(error).split()), 600))

    async def _open(self) -> None:
        proxy: Any = None
        # An attached browser may be on another machine, out of the gateway's reach.
        if not (settings.cdp_url() and private_allowed()):
            proxy = {"server": await self._gateway.start(), "bypass": "<-loopback>"}
        self._context = await self._browser.new_context(proxy=proxy, accept_downloads=False)
        self._context.set_default_timeout(ACTION_TIMEOUT * 1000)
        self._context.set_default_navigation_timeout(NAVIGATION_TIMEOUT * 1000)
        self._context.on("page", self._admit)
        await self._context.add_init_script(SCRIPTS["setup"])
