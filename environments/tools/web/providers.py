"""SearXNG, Tavily, Firecrawl and Exa, each reduced to `search` and, but for SearXNG, `extract`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from environments.tools.episode import ToolFailure
from environments.tools.web.service import Service, bearer, setting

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

    async def search(self, query: str, limit: int) -> list[Page]:
        found: dict[str, Page] = {}
        for number in range(1, self.MAX_PAGES + 1):
            params = {"q": query, "format": "json", "pageno": number}
            answer = await self._ask("GET", "/search", params=params)
            known = len(found)
            for page in _pages(answer["results"], "content"):
                found.setdefault(page.url, page)
            if not found and (engines := answer.get("unresponsive_engines")):
                raise ToolFailure(f"SearXNG found nothing, and these engines failed: {engines}")
            if len(found) == known or len(found) >= limit:
                break
        return list(found.values())

    def _advice(self, status: int) -> str:
        return " Add json to search.formats in its settings.yml." if status == 403 else ""


class Tavily(Scraper):
    MAX_RESULTS = 20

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


def _pages(hits: Iterable[dict[str, Any]], text_field: str) -> list[Page]:
    return [
        Page(str(hit["url"]), str(hit.get("title") or ""), str(hit.get(text_field) or ""))
        for hit in hits
        if hit.get("url")
    ]
