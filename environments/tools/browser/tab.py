"""Reads and drives one tab. However large the page makes a value, little of it leaves the page."""

import asyncio
import json
import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from playwright.async_api import CDPSession, Error, Locator, Page
from playwright.async_api import TimeoutError as ActionTimeout

from environments.tools.episode import ToolFailure
from environments.tools.web.addresses import MAX_URL_CHARS
from environments.tools.web.text import clip

NAVIGATION_TIMEOUT = 30
ACTION_TIMEOUT = 10
MAX_VALUE_CHARS = 90_000
MAX_DOCUMENT_CHARS = 5_000_000
MAX_ELEMENTS = 50_000
MAX_DEPTH = 100  # A tree twice as deep never comes back from the browser.

_SETTLE_TIMEOUT = 3
SCRIPTS = {path.stem: path.read_text() for path in Path(__file__).with_name("js").glob("*.js")}


class Tab:
    def __init__(self, page: Page) -> None:
        self.page = page
        self._devtools: CDPSession | None = None
        self._popups = 0
        self._closing: asyncio.Future[Any] | None = None

    @property
    def url(self) -> str:
        return clip(self.page.url, MAX_URL_CHARS)

    def discard(self) -> None:
        """Closes it without waiting."""
        self._closing = asyncio.gather(self.page.close(), return_exceptions=True)

    async def go_to(self, url: str) -> None:
        await self.page.goto(url, wait_until="domcontentloaded")
        await self.settle()

    async def go_back(self) -> bool:
        """False if there is no earlier page."""
        history = await self._send("Page.getNavigationHistory")
        earlier = history["entries"][: history["currentIndex"]]
        if all(entry["url"] == "about:blank" for entry in earlier):
            return False
        await self.page.go_back(wait_until="domcontentloaded")
        await self.settle()
        return True

    async def settle(self) -> None:
        """Gives a page a moment to load. One slow image is no reason to fail."""
        with suppress(ActionTimeout):
            await self.page.wait_for_load_state(timeout=_SETTLE_TIMEOUT * 1000)

    async def responds(self) -> bool:
        if await self._answers(1, "Runtime.evaluate", expression="0"):
            return True
        await self._answers(1, "Page.stopLoading")  # Until a navigation ends, scripts must wait.
        return await self._answers(ACTION_TIMEOUT, "Runtime.evaluate", expression="0")

    async def popups_asked_for(self) -> int:
        await self._send("Page.enable")  # Its answer comes after every earlier event.
        return self._popups

    async def element(self, ref: str) -> Locator:
        match = re.fullmatch(r"@?((?:f\d{1,9})?e\d{1,9})", ref.strip())
        if not match:
            raise ToolFailure("A ref looks like @e5. Take one from browser_snapshot.")
        element = self.page.locator(f"aria-ref={match[1]}")
        with suppress(Error):  # Its frame has gone.
            if await element.count():
                return element
        raise ToolFailure(f"@{match[1]} is not on the page. Take a new browser_snapshot.")

    async def press(self, key: str) -> None:
        # Unlike the keyboard, an element waits for the navigation that the key starts.
        focused = await self.page.evaluate_handle("document.activeElement")
        await (focused.as_element() or self.page.keyboard).press(key)

    async def tree(self) -> list[Any]:
        """The accessibility tree, with refs and boxes."""
        elements = chars = 0
        for frame in self.page.frames:
            with suppress(Error):  # The frame has gone.
                if frame.url:  # Otherwise it has no document to ask yet.
                    size = await frame.evaluate(SCRIPTS["size"])
                    elements, chars = elements + size["elements"], chars + size["chars"]
        if elements > MAX_ELEMENTS or chars > MAX_DOCUMENT_CHARS:
            raise ToolFailure(
                f"The page has over {MAX_ELEMENTS:,} elements or {MAX_DOCUMENT_CHARS:,} "
                "characters, too many for a snapshot. Read parts of it with browser_console."
            )
        take = partial(self.page.aria_snapshot_json, mode="ai", boxes=True, depth=MAX_DEPTH)
        if not all(frame.url for frame in self.page.frames):
            # Playwright waits for a frame that is loading until its time is up, then leaves it out.
            with suppress(ActionTimeout):
                return await take(timeout=_SETTLE_TIMEOUT * 1000)
        return await take(timeout=NAVIGATION_TIMEOUT * 1000)

    async def run(self, script: str, *arguments: object) -> Any:
        """The value of one of the functions in js/."""
        value, _ = await self.evaluate(f"({SCRIPTS[script]})(...{json.dumps(arguments)})")
        return value

    async def evaluate(self, source: str) -> tuple[Any, str]:
        """The value of some JavaScript, and its type."""
        call = f"({SCRIPTS['evaluate']})({json.dumps(source)}, {MAX_VALUE_CHARS})"
        reply = await self._send("Runtime.evaluate", expression=call, awaitPromise=True)
        answer = reply["result"].get("value")
        if not isinstance(answer, str):
            raise ToolFailure(f"The value is over the limit of {MAX_VALUE_CHARS:,} characters.")
        kind, _, text = answer.partition(" ")
        if kind == "thrown":
            raise ToolFailure(text)
        return json.loads(text), kind

    async def _answers(self, seconds: float, method: str, **parameters: Any) -> bool:
        try:
            with suppress(Error):  # A page between two documents refuses, but is alive.
                await asyncio.wait_for(self._send(method, **parameters), seconds)
        except TimeoutError:
            return False
        return not self.page.is_closed()

    async def _send(self, method: str, **parameters: Any) -> Any:
        if self._devtools is None:
            self._devtools = await self.page.context.new_cdp_session(self.page)
            self._devtools.on("Page.windowOpen", self._count_popup)
        return await self._devtools.send(method, parameters)

    def _count_popup(self, _: object) -> None:
        self._popups += 1
