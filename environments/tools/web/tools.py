"""The web_search and web_extract tools. No key is ever part of a result."""

import asyncio
from typing import Annotated
from urllib.parse import urlsplit

from environments.tools.episode import Episode, ToolFailure
from environments.tools.registry import Result, built_in
from environments.tools.resources import shared
from environments.tools.web import addresses, providers
from environments.tools.web.providers import MAX_PAGE_CHARS, Page
from environments.tools.web.reader import Reader
from environments.tools.web.service import without_secrets
from environments.tools.web.text import clip, cut

MAX_QUERY_CHARS = 2_000
MAX_RESULTS = 100
MAX_URLS = 5

_LOOKUP_TIMEOUT = 30
_MAX_TITLE_CHARS = 300
_MAX_LINE_CHARS = 1_000


def _no_searcher() -> str | None:
    if providers.searcher():
        return None
    return "set SEARXNG_URL, TAVILY_API_KEY, FIRECRAWL_API_KEY or EXA_API_KEY"


@built_in(unavailable=_no_searcher)
async def web_search(
    episode: Episode, query: str, limit: Annotated[int, "How many results, 1 to 100."] = 5
) -> Result:
    """Search the web. Gives the title, URL and a short description of each result."""
    if not query.strip() or len(query) > MAX_QUERY_CHARS:
        raise ToolFailure(f"A query has 1 to {MAX_QUERY_CHARS:,} characters.", success=False)
    limit = min(max(limit, 1), MAX_RESULTS)
    provider = providers.searcher()
    assert provider
    try:
        async with provider.consulted(episode.sandbox.clock):
            pages = await provider.search(query, limit)
    except ToolFailure as failure:
        raise ToolFailure(str(failure), success=False) from None
    hits = [
        {
            "title": _shown(page.title, _MAX_TITLE_CHARS),
            "url": _shown(page.url, addresses.MAX_URL_CHARS),
            "description": _shown(page.text, _MAX_LINE_CHARS),
            "position": position,
        }
        for position, page in enumerate(pages[:limit], 1)
    ]
    return {"success": True, "data": {"web": hits}}


@built_in()
async def web_extract(
    episode: Episode, urls: Annotated[list[str], "One to five http or https URLs."]
) -> Result:
    """Read web pages as Markdown. Each is cut at 5000 characters."""
    if not 1 <= len(urls) <= MAX_URLS:
        raise ToolFailure(f"Give 1 to {MAX_URLS} URLs, not {len(urls)}.")
    reads = [asyncio.create_task(_extract(episode, url)) for url in urls]
    try:
        return {"results": await asyncio.gather(*reads)}
    finally:
        for read in reads:  # Once one has lost the episode, the others must not wait on.
            read.cancel()


async def _extract(episode: Episode, url: str) -> Result:
    result = {"url": clip(url, addresses.MAX_URL_CHARS), "title": "", "content": "", "error": None}
    try:
        page = await _read(episode, addresses.web_url(url))
    except ToolFailure as failure:
        return {**result, "error": _shown(str(failure), _MAX_LINE_CHARS)}
    return {
        **result,
        "title": _shown(page.title, _MAX_TITLE_CHARS),
        "content": cut(without_secrets(page.text), MAX_PAGE_CHARS),
    }


async def _read(episode: Episode, url: str) -> Page:
    provider = providers.scraper()
    # A provider is told of no private URL: it is either out of its reach or must stay so.
    if provider is None or not await _is_public_host(urlsplit(url).hostname or ""):
        return await (await shared().get(Reader)).read(url)
    async with provider.consulted(episode.sandbox.clock):
        return await provider.extract(url)


async def _is_public_host(host: str) -> bool:
    try:
        targets = await asyncio.wait_for(addresses.resolve(host, 0), _LOOKUP_TIMEOUT)
    except OSError:
        return False
    return all(addresses.is_public(target[4][0]) for target in targets)


def _shown(text: str, limit: int) -> str:
    return clip(without_secrets(text), limit)
