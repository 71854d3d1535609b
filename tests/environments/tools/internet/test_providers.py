"""Each provider against a stand-in that answers in the form of the vendor's API."""

import json
import logging
import random
import traceback

import pytest

from environments.tools import resolve_tools
from environments.tools.browser.vision import VisionModel
from environments.tools.resources import close_shared
from environments.tools.web import service
from sandboxes.interface import SandboxError
from tests.environments.tools.internet.sites import Response, redirect

KEY = "key-0123456789"
PAGE = "http://public.test/otters"
HIT = {"url": PAGE, "title": "Otters"}
BEARER = ("Authorization", f"Bearer {KEY}")
VARIABLES = {
    "Tavily": ("TAVILY_BASE_URL", "TAVILY_API_KEY", BEARER),
    "Firecrawl": ("FIRECRAWL_API_URL", "FIRECRAWL_API_KEY", BEARER),
    "Exa": ("EXA_BASE_URL", "EXA_API_KEY", ("x-api-key", KEY)),
}
# The path, the request that is expected there, and the answer.
SEARCHES = {
    "Tavily": (
        "/search",
        {"query": "otters & é", "max_results": 20},
        {"results": [{**HIT, "content": "They float.", "score": 0.9}]},
    ),
    "Firecrawl": (
        "/v2/search",
        {"query": "otters & é", "limit": 100},
        {"success": True, "data": {"web": [{**HIT, "description": "They float."}]}},
    ),
    "Exa": (
        "/search",
        {"query": "otters & é", "numResults": 100, "contents": {"highlights": True}},
        {"results": [{**HIT, "id": PAGE, "highlights": ["They", "float."]}]},
    ),
}
# The same, and then the answer for a page that is missing.
EXTRACTS = {
    "Tavily": (
        "/extract",
        {"urls": [PAGE], "format": "markdown"},
        {"results": [{**HIT, "raw_content": "# Text"}], "failed_results": []},
        {"results": [], "failed_results": [{"url": PAGE, "error": "404"}]},
    ),
    "Firecrawl": (
        "/v2/scrape",
        {"url": PAGE, "formats": ["markdown"]},
        {"success": True, "data": {"markdown": "# Text", "metadata": {**HIT, "statusCode": 200}}},
        {"success": True, "data": {"markdown": "Gone", "metadata": {"statusCode": 404}}},
    ),
    "Exa": (
        "/contents",
        {"urls": [PAGE], "text": {"maxCharacters": 5001}},
        {"results": [{**HIT, "text": "# Text"}], "statuses": [{"id": PAGE, "status": "success"}]},
        {"results": [], "statuses": [{"id": PAGE, "status": "error", "error": {"tag": "404"}}]},
    ),
}


def in_turn(*answers):
    left = iter(answers)
    return lambda _: next(left)


@pytest.fixture(params=VARIABLES)
def provider(request, private, monkeypatch):
    """Runs at a private address, which is allowed because the user chose it."""
    url, key, (header, value) = VARIABLES[request.param]
    monkeypatch.setenv(url, private.url + "/")
    monkeypatch.setenv(key, KEY)
    yield request.param
    assert all(sent.headers[header] == value for sent in private.requests if sent.json)


@pytest.fixture
def searxng(private, monkeypatch):
    monkeypatch.setenv("SEARXNG_URL", private.url)
    return private


def test_search(ctx, provider, private):
    path, expected, private.pages[path] = SEARCHES[provider]
    assert ctx("web_search", query="otters & é", limit=500) == {
        "success": True,
        "data": {"web": [{**HIT, "description": "They float.", "position": 1}]},
    }
    assert [(sent.method, sent.json) for sent in private.requests] == [("POST", expected)]


def test_extract(ctx, provider, private):
    path, expected, private.pages[path], missing = EXTRACTS[provider]
    assert ctx.web_extract([PAGE]) == {"results": [{**HIT, "content": "# Text", "error": None}]}
    assert [(sent.method, sent.json) for sent in private.requests] == [("POST", expected)]
    private.pages[path] = missing
    assert "404" in ctx.web_extract([PAGE])["results"][0]["error"]


def test_a_provider_is_told_of_no_private_url(ctx, provider, private):
    (page,) = ctx.web_extract([f"http://private.test:{private.server_port}"])["results"]
    assert "is private" in page["error"] and private.connections == 0


def test_keys_stay_out_of_results_and_logs(ctx, provider, private, site, caplog):
    caplog.set_level(logging.DEBUG)
    paths = [SEARCHES[provider][0], EXTRACTS[provider][0]]
    for answer, cause in [
        (Response({"error": "x" * 280 + KEY}, 400), "HTTP 400"),
        (redirect(site.url), "HTTP 302"),
        (f"<p>{KEY}", "unexpected form"),
        ({"error": KEY, "success": False}, provider),
    ]:
        private.pages = dict.fromkeys(paths, answer)
        for result in ctx.web_search("q"), ctx.web_extract([PAGE])["results"][0]:
            assert cause in result["error"] and KEY[:6] not in json.dumps(result)
    assert KEY not in caplog.text and caplog.text.count("HTTP 400") == 1
    assert site.connections == 0


def test_searxng_is_paged_until_there_is_enough(ctx, searxng):
    def search(request):
        page = min(int(request.query["pageno"]), 3)
        urls = [f"http://a.test/{n}" for n in range(2 * page - 2, 2 * page + 1)]
        return {"results": [{"url": url, "title": "t", "content": "c" * 2000} for url in urls]}

    searxng.pages["/search"] = search
    hits = ctx.web_search("a & b")["data"]["web"]
    assert [hit["url"] for hit in hits] == [f"http://a.test/{n}" for n in range(5)]
    assert len(hits[0]["description"]) == 1000
    assert [sent.query for sent in searxng.requests] == [
        {"q": "a & b", "format": "json", "pageno": page} for page in "12"
    ]
    assert len(ctx("web_search", query="q", limit=100)["data"]["web"]) == 7


def test_searxng_failures(ctx, searxng):
    assert ctx.web_search(" ") == {"success": False, "error": "A query has 1 to 2,000 characters."}
    searxng.pages["/search"] = Response(status=403)
    with pytest.raises(SandboxError, match=r"search\.formats"):
        ctx.web_search("q")


def test_searxng_waits_for_its_engines_only_when_none_works(ctx, searxng):
    blocked = {"results": [], "unresponsive_engines": [["brave", "Suspended: too many requests"]]}

    def search(request):
        works = len(searxng.requests) > 5 and request.query["q"] != "xqzzy"
        return {**blocked, "results": [HIT]} if works else blocked

    searxng.pages["/search"] = search
    assert [hit["url"] for hit in ctx.web_search("otters")["data"]["web"]] == [PAGE]
    assert ctx.web_search("xqzzy") == {"success": True, "data": {"web": []}}


def test_a_rate_limit_is_waited_out(ctx, provider, private, caplog):
    limits = [Response({"error": KEY}, 429)] * 4 + [Response("", 503, {"Retry-After": "0"})] * 4
    for path, _, answer, *_ in SEARCHES[provider], EXTRACTS[provider]:
        private.pages[path] = in_turn(*limits, answer)
    assert ctx.web_search("q")["data"]["web"][0]["url"] == PAGE
    assert ctx.web_extract([PAGE])["results"][0]["content"] == "# Text"
    assert KEY not in caplog.text


def test_the_wait_counts_against_no_deadline(ctx, searxng, monkeypatch):
    monkeypatch.setattr(service, "DEADLINE", 2)
    searxng.pages["/search"] = in_turn(Response("", 429, {"Retry-After": "2.1"}), {"results": []})
    assert ctx.web_search("q")["success"]
    workspace = ctx._workspace.block_on(lambda workspace: workspace._leased())
    assert workspace._episode.sandbox.clock.waited > 0


@pytest.mark.parametrize(
    ("refusal", "cause"),
    [
        (Response({"error": KEY}, 429, {"Retry-After": "86400"}), "wait 86400 s.*quota_seconds"),
        (Response({"error": KEY}, 401), "Check its key"),
        (Response({"error": KEY}, 402), "credits are used up"),
        (Response({"error": KEY}, 503), "out of service"),
    ],
)
def test_an_outage_loses_the_episode(new_episode, provider, private, refusal, cause):
    private.pages = dict.fromkeys([SEARCHES[provider][0], EXTRACTS[provider][0]], refusal)
    for tool, arguments in ("web_search", {"query": "q"}), ("web_extract", {"urls": [PAGE] * 2}):
        ctx = new_episode()
        with pytest.raises(SandboxError, match=f"{provider}.*{cause}") as lost:
            ctx(tool, **arguments)
        assert ctx.failure and KEY not in "".join(traceback.format_exception(lost.value))


@pytest.mark.parametrize(
    ("provider", "refusal", "cause"),
    [
        ("Tavily", Response({"detail": {"error": "Over the limit."}}, 432), "plan's limit"),
        ("Tavily", Response({"detail": {"error": "Over the limit."}}, 433), "pay-as-you-go"),
        ("Firecrawl", Response({"error": "... please retry after 7200s, ..."}, 429), "wait 7200 s"),
    ],
    indirect=["provider"],
)
def test_each_vendors_own_refusals(ctx, provider, private, refusal, cause):
    private.pages[SEARCHES[provider][0]] = refusal
    with pytest.raises(SandboxError, match=cause):
        ctx.web_search("q")


def test_a_provider_that_is_down_loses_the_episode(ctx, searxng):
    searxng.shutdown()
    searxng.server_close()
    with pytest.raises(SandboxError, match="SearXNG: Cannot connect"):
        ctx.web_search("q")


def test_a_sites_own_rate_limit_is_a_result(ctx, site):
    """The model chose the site, and must not be able to lose its episode with one."""
    site.pages["/"] = Response("", 429, {"Retry-After": "86400"})
    assert "HTTP 429" in ctx.web_extract([site.url])["results"][0]["error"]


async def test_a_rate_limit_inside_a_success_is_waited_out(private):
    answer = {"choices": [{"message": {"content": "Otters."}}]}
    private.pages["/chat/completions"] = in_turn({"error": {"code": 429}}, answer)
    try:
        assert await VisionModel(private.url, {}).describe(b"png", "What?") == "Otters."
    finally:
        await close_shared()


def test_passing_faults_are_retried_twice(ctx, searxng):
    searxng.pages["/search"] = in_turn(*[Response(status=500)] * 5, {"results": []})
    assert "HTTP 500" in ctx.web_search("q")["error"]
    assert ctx.web_search("q") == {"success": True, "data": {"web": []}}


def test_a_password_in_a_url_is_hidden(ctx, monkeypatch):
    monkeypatch.setenv("SEARXNG_URL", f"htp://user:{KEY}@private.test")
    error = ctx.web_search("q")["error"]
    assert error.startswith("SearXNG") and KEY not in error


def test_search_is_offered_only_with_a_provider(monkeypatch, caplog):
    for _ in range(2):
        assert resolve_tools(["web"], None, None, random.Random())[1] == {"web_extract"}
    (notice,) = caplog.messages
    assert "web_search (set SEARXNG_URL" in notice
    monkeypatch.setenv("EXA_API_KEY", KEY)
    assert resolve_tools(["web"], None, None, random.Random())[1] == {"web_extract", "web_search"}
