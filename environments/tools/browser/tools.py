"""The browser tools. Playwright is imported when the first of them is called."""

import asyncio
import importlib
import re
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Annotated, Literal

from environments.tools.browser import snapshot
from environments.tools.browser.settings import why_unavailable
from environments.tools.browser.vision import vision_model
from environments.tools.episode import Episode, ToolFailure
from environments.tools.registry import Result, built_in
from environments.tools.web.addresses import MAX_URL_CHARS, web_url
from environments.tools.web.text import clip

if TYPE_CHECKING:
    from environments.tools.browser.session import Session
    from environments.tools.browser.tab import Tab

MAX_INPUT_CHARS = 100_000
MAX_IMAGE_LIST_CHARS = 20_000
MAX_LABELS = 300

Ref = Annotated[str, "An element's ref from the latest snapshot, such as @e5."]

_PASTE = re.compile(r"(Control|Meta).*\+(Key)?V\b|Shift.*\+(Insert|Numpad0)", re.IGNORECASE)

browser_tool = built_in(unavailable=why_unavailable)


@browser_tool
async def browser_navigate(episode: Episode, url: str) -> Result:
    """Open a URL in the browser. Gives a snapshot of the page, with refs for its elements."""
    async with _browsing(episode) as session:
        await session.navigate(web_url(url))
        tab = session.tab
        title, _ = await tab.evaluate("String(document.title).slice(0, 300)")
        return {"success": True, "url": tab.url, "title": title, **await _snapshot(tab, False)}


@browser_tool
async def browser_snapshot(
    episode: Episode,
    full: Annotated[bool, "Also show links' URLs, layout elements and every ref."] = False,
) -> Result:
    """Read the current page as an accessibility tree, with refs such as @e5 to click or type in.

    A long page is shown from where it is scrolled to.
    """
    async with _browsing(episode) as session:
        return {"success": True, **await _snapshot(session.tab, full)}


@browser_tool
async def browser_click(episode: Episode, ref: Ref) -> Result:
    """Click an element."""
    async with _browsing(episode) as session, session.acting() as tab:
        await (await tab.element(ref)).click()
    return {"success": True, "clicked": _spelled(ref)}


@browser_tool
async def browser_type(episode: Episode, ref: Ref, text: str) -> Result:
    """Replace the text of a field, or choose the option of a drop-down list that has this text."""
    async with _browsing(episode, text) as session, session.acting() as tab:
        element = await tab.element(ref)
        if await element.evaluate("element => element.nodeName === 'SELECT'"):
            await element.select_option(text)
        else:
            await element.fill(text)
    return {"success": True, "typed": clip(text, 1_000), "element": _spelled(ref)}


@browser_tool
async def browser_press(
    episode: Episode, key: Annotated[str, "Such as Enter, Tab, ArrowDown or Control+a."]
) -> Result:
    """Press a key."""
    if len(key) > 100:
        raise ToolFailure("Name one key. For text, use browser_type.", success=False)
    if _PASTE.search(key):  # All of a browser's episodes share its clipboard.
        raise ToolFailure("Pasting is turned off. Use browser_type.", success=False)
    async with _browsing(episode) as session, session.acting() as tab:
        await tab.press(key)
    return {"success": True, "pressed": key}


@browser_tool
async def browser_scroll(episode: Episode, direction: Literal["up", "down"]) -> Result:
    """Scroll by most of the window's height."""
    async with _browsing(episode) as session:
        await session.tab.run("scroll", 1 if direction == "down" else -1)
    return {"success": True, "scrolled": direction}


@browser_tool
async def browser_back(episode: Episode) -> Result:
    """Go back to the previous page."""
    async with _browsing(episode) as session:
        await session.back()
        return {"success": True, "url": session.tab.url}


@browser_tool
async def browser_get_images(episode: Episode) -> Result:
    """List the page's images, with their URLs, alt texts and sizes."""
    async with _browsing(episode) as session:
        images = await session.tab.run("images", MAX_IMAGE_LIST_CHARS)
        return {"success": True, "images": images, "count": len(images)}


@browser_tool
async def browser_console(
    episode: Episode,
    clear: Annotated[bool, "Empty the console after reading it."] = False,
    expression: Annotated[str | None, "JavaScript to evaluate instead."] = None,
) -> Result:
    """Read the page's console messages and uncaught errors, or evaluate JavaScript in it."""
    async with _browsing(episode, expression or "") as session:
        if expression:
            value, kind = await session.tab.evaluate(expression)
            return {"success": True, "result": value, "result_type": kind}
        messages, errors = await session.tab.run("console", clear)
        return {
            "success": True,
            "console_messages": messages,
            "js_errors": errors,
            "total_messages": len(messages),
            "total_errors": len(errors),
        }


def _why_no_vision() -> str | None:
    missing = "set AUXILIARY_VISION_MODEL, and AUXILIARY_VISION_BASE_URL or OPENROUTER_API_KEY"
    return why_unavailable() or (None if vision_model() else missing)


@built_in(unavailable=_why_no_vision)
async def browser_vision(
    episode: Episode,
    question: str,
    annotate: Annotated[bool, "Label the elements with their refs."] = False,
) -> Result:
    """Take a screenshot of the window, and ask a vision model a question about it."""
    async with _browsing(episode, question) as session:
        png = await _screenshot(session.tab, annotate)
    path = f"/tmp/screenshots/{uuid.uuid4().hex[:12]}.png"
    model = vision_model()
    assert model
    try:
        await episode.sandbox.write_file(path, png)
        analysis = await model.describe(png, question, episode.sandbox.clock)
    except (OSError, ToolFailure) as error:
        raise ToolFailure(str(error), success=False) from None
    return {"success": True, "analysis": analysis, "screenshot_path": path}


async def _snapshot(tab: "Tab", full: bool) -> Result:
    base_url, _ = await tab.evaluate(f"String(document.baseURI).slice(0, {MAX_URL_CHARS})")
    return await asyncio.to_thread(snapshot.render, await tab.tree(), full, base_url)


async def _screenshot(tab: "Tab", annotate: bool) -> bytes:
    if not annotate:
        return await tab.page.screenshot()
    lines = await asyncio.to_thread(snapshot.lines_of, await tab.tree())
    labels = [(f"@{line.ref}", line.x, line.y) for line in lines if line.ref and line.y >= 0]
    await tab.run("labels", labels[:MAX_LABELS])
    try:
        return await tab.page.screenshot()
    finally:
        await tab.run("labels", [])


def _spelled(ref: str) -> str:
    return "@" + ref.strip().removeprefix("@")


@asynccontextmanager
async def _browsing(episode: Episode, text: str = "") -> AsyncIterator["Session"]:
    """The episode's session, for a call that hands it `text`."""
    try:
        if len(text) > MAX_INPUT_CHARS:
            raise ToolFailure(f"The text is over the limit of {MAX_INPUT_CHARS:,} characters.")
        session = await episode.resources.get(_open_session)
        async with session.turn():
            yield session
    except ToolFailure as failure:
        raise ToolFailure(str(failure), success=False) from None


@asynccontextmanager
async def _open_session() -> AsyncIterator["Session"]:
    # Importing Playwright is too slow for the loop.
    module = await asyncio.to_thread(importlib.import_module, "environments.tools.browser.session")
    async with module.Session() as session:
        yield session
