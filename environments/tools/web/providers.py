"""SearXNG, Tavily, Firecrawl and Exa, each reduced to `search` and, but for SearXNG, `extract`."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from environments.tools.episode import ToolFailure
from environments.tools.web.service import Service, bearer, setting
from sandboxes.quota import OverQuota

if TYPE_CHECKING:
    from environments.tools.web.client import Reply

MAX_PAGE_CHARS = 5_000


@dataclass(frozen=True)
class Page:
    url: str
    title: str
    text: str


class Provider(Service, ABC):
    @abstractmethod
    async def search(self, query: str, limit: int) -> list[Page]: ...


class Scraper(Provider):
    @abstractmethod
    async def extract(self, url: str) -> Page: ...


class SearXNG(Provider):
    MAX_PAGES = 10
    COMMON_QUERY = "water"
    outages = Service.outages | {403: "Add json to search.formats in its settings.yml."}

    async def search(self, query: str, limit: int) -> list[Page]:
        found: dict[str, Page] = {}
        for number in range(1, self.MAX_PAGES + 1):
            answer = await self._page(query, number)
            if not found and _engines_failed(answer):
                # One engine is often blocked for good, and the query may just have no results.
                await self._clock.wait_out(self._check_engines)
                answer = await self._page(query, number)
            known = len(found)
            for page in _pages(answer["results"], "content"):
                found.setdefault(page.url, page)
            if len(found) == known or len(found) >= limit:
                break
        return list(found.values())

    async def _page(self, query: str, number: int) -> Any:
        params = {"q": query, "format": "json", "pageno": number}
        return await self._ask("GET", "/search", params=params)

    async def _check_engines(self) -> None:
        """The rate limits of SearXNG's own sources show only as a search without results."""
        if engines := _engines_failed(await self._page(self.COMMON_QUERY, 1)):
            raise OverQuota(self.name, f"it finds nothing, and these engines failed: {engines}")


class Tavily(Scraper):
    MAX_RESULTS = 20
    outages = Service.outages | {
        432: "The key's or the plan's limit is reached.",
        433: "The pay-as-you-go limit is reached.",
    }

    async def search(self, query: str, limit: int) -> list[Page]:
        request = {"query": query, "max_results": min(limit, self.MAX_RESULTS)}
        answer = await self._ask("POST", "/search", json=request)
        return _pages(answer["results"], "content")

    async def extract(self, url: str) -> Page:
        request = {"urls": [url], "format": "markdown"}
        answer = await self._ask("POST", "/extract", json=request)
        if failed := answer.get("failed_results"):
            raise ToolFailure(f"Tavily could not read the page: {failed[0]['error']}")
        return _pages(answer["results"], "raw_content")[0]


class Firecrawl(Scraper):
    async def search(self, query: str, limit: int) -> list[Page]:
        data = await self._data("/v2/search", {"query": query, "limit": limit})
        return _pages(data.get("web") or [], "description")

    async def extract(self, url: str) -> Page:
        data = await self._data("/v2/scrape", {"url": url, "formats": ["markdown"]})
        metadata = data.get("metadata") or {}
        if (status := metadata.get("statusCode") or 200) >= 400:
            raise ToolFailure(f"The server answered HTTP {status}.")
        return Page(url, str(metadata.get("title") or ""), str(data.get("markdown") or ""))

    async def _data(self, path: str, request: dict[str, Any]) -> Any:
        answer = await self._ask("POST", path, json=request)
        if not answer["success"]:
            raise ToolFailure(f"Firecrawl failed: {answer.get('error')}")
        return answer.get("data") or {}

    def _retry_after(self, reply: "Reply") -> float:
        """It may say so only in its message."""
        said = re.search(rb"retry after (\d+)s", reply.body)
        return super()._retry_after(reply) or (float(said[1]) if said else 0)


class Exa(Scraper):
    async def search(self, query: str, limit: int) -> list[Page]:
        request = {"query": query, "numResults": limit, "contents": {"highlights": True}}
        hits = (await self._ask("POST", "/search", json=request))["results"]
        joined = ({**hit, "text": " ".join(hit.get("highlights") or ())} for hit in hits)
        return _pages(joined, "text")

    async def extract(self, url: str) -> Page:
        # One more than is shown, so that a page that was cut says so.
        request = {"urls": [url], "text": {"maxCharacters": MAX_PAGE_CHARS + 1}}
        answer = await self._ask("POST", "/contents", json=request)
        for status in answer.get("statuses") or ():
            if status["status"] == "error":
                tag = (status.get("error") or {}).get("tag")
                raise ToolFailure(f"Exa could not read the page: {tag}")
        return _pages(answer["results"], "text")[0]


def searcher() -> Provider | None:
    url = setting("SEARXNG_URL")
    return SearXNG(url, {}) if url else scraper()


def scraper() -> Scraper | None:
    if key := setting("TAVILY_API_KEY"):
        return Tavily(setting("TAVILY_BASE_URL") or "https://api.tavily.com", bearer(key))
    key, url = setting("FIRECRAWL_API_KEY"), setting("FIRECRAWL_API_URL")
    if key or url:
        return Firecrawl(url or "https://api.firecrawl.dev", bearer(key))
    if key := setting("EXA_API_KEY"):
        return Exa(setting("EXA_BASE_URL") or "https://api.exa.ai", {"x-api-key": key})
    return None


def _engines_failed(answer: Any) -> Any:
    return not answer["results"] and answer.get("unresponsive_engines")


def _pages(hits: Iterable[dict[str, Any]], text_field: str) -> list[Page]:
    return [
        Page(str(hit["url"]), str(hit.get("title") or ""), str(hit.get(text_field) or ""))
        for hit in hits
        if hit.get("url")
    ]
