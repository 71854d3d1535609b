"""web_extract without a provider."""

import gzip
import itertools
import threading
import tracemalloc

import pytest

from environments.tools.web import client, reader
from tests.environments.tools.internet.sites import PRIVATE, PUBLIC, Response, redirect

PROSE = "Otters hold hands while they sleep, so that the current does not carry them apart. " * 4
ARTICLE = f"""<html><head><title> On
otters </title><script>tracking()</script></head><body><nav><a href="/shop">Shop</a></nav>
<article><h1>Otters</h1><p>{PROSE}</p><p>See <a href="/more">more</a> on them.</p></article>"""


@pytest.fixture
def read(ctx):
    return lambda url: ctx.web_extract([url])["results"][0]


def test_an_article_becomes_markdown(read, site):
    site.pages |= {"/": redirect("/otters"), "/otters": ARTICLE}
    page = read(site.url)
    assert (page["url"], page["title"], page["error"]) == (site.url, "On otters", None)
    assert page["content"].startswith("# Otters\n\nOtters hold hands")
    assert f"[more]({site.url}/more)" in page["content"]
    assert "Shop" not in page["content"] and "tracking" not in page["content"]


@pytest.mark.parametrize(
    ("body", "headers"),
    [
        ("<p>café</p>", {}),
        ("café".encode("latin-1"), {"Content-Type": "text/plain; charset=latin-1"}),
        ("café".encode("utf-16"), {"Content-Type": "text/plain"}),
        ("café".encode("utf-8-sig"), {"Content-Type": "text/plain; charset=utf-8"}),
        ("café", {"Content-Type": "application/json; charset=nonsense"}),
        (b"<meta charset=windows-1252><p>caf\xe9</p>", {"Content-Type": "text/html"}),
        (gzip.compress("<p>café</p>".encode(), mtime=0), {"Content-Encoding": "gzip"}),
    ],
)
def test_encodings(read, site, body, headers):
    site.pages["/"] = Response(body, headers=headers)
    assert read(site.url)["content"] == "café"


def test_each_url_succeeds_or_fails_alone(ctx, site):
    site.pages |= {
        "/long": "<p>" + "word " * 5000,
        "/loop": redirect("/loop"),
        "/image": Response(b"\x89PNG", headers={"Content-Type": "image/png"}),
    }
    urls = [site.url + path for path in ("/long", "/absent", "/loop", "/image")] + ["absent.test"]
    long, *failed = ctx.web_extract(urls)["results"]
    assert len(long["content"]) == 5000 and long["content"].endswith("Cut at 5,000 characters.]")
    for page, cause in zip(failed, ["404", "redirects", "image/png", "not found"], strict=True):
        assert cause in page["error"]
    assert "1 to 5" in ctx.web_extract(urls * 2)["error"]


def test_large_replies_are_refused_in_bounded_memory(read, site):
    site.pages |= {
        "/long": Response(itertools.repeat(b"x" * 2**16, 1600)),
        "/packed": Response(gzip.compress(bytes(10**8), 1), headers={"Content-Encoding": "gzip"}),
    }
    read(site.url)
    tracemalloc.start()
    errors = [read(site.url + path)["error"] for path in site.pages]
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert errors == ["The reply is over the limit of 5 MiB."] * 2
    assert peak < 40 * 2**20


def test_slow_servers_and_slow_pages_cost_one_url(read, site, monkeypatch):
    release = threading.Event()
    site.pages |= {"/slow": lambda _: str(release.wait(60)), "/": ARTICLE}
    with monkeypatch.context() as patch:
        patch.setattr(client, "PAGE_TIMEOUT", 0.1)
        assert "No complete reply" in read(site.url + "/slow")["error"]
    release.set()
    with monkeypatch.context() as patch:
        patch.setattr(reader, "EXTRACT_TIMEOUT", 0)
        assert "too complex" in read(site.url)["error"]
    assert read(site.url)["title"] == "On otters"


def test_no_cookie_is_kept(read, site):
    site.pages["/"] = Response("Hello", headers={"Set-Cookie": "who=first"})
    for _ in range(2):
        read(f"http://public.test:{site.server_port}")
    assert [request.headers["Cookie"] for request in site.requests] == [None, None]


def test_private_addresses_are_refused_however_they_are_reached(read, site, private, monkeypatch):
    for host in (PRIVATE, "localhost", "private.test", "public.test@private.test"):
        url = f"http://{host}:{private.server_port}/"
        site.pages["/"] = redirect(url)
        assert "private" in read(url)["error"].split(":")[1]
        assert "HERMES_ALLOW_PRIVATE_URLS" in read(site.url)["error"]
    for spelling in ("2130706433", "0x7f.1", "127.1", f"[::ffff:{PRIVATE}]"):
        assert read(f"http://{spelling}:{private.server_port}/")["error"]
    assert private.connections == 0
    monkeypatch.setenv("HERMES_ALLOW_PRIVATE_URLS", "true")
    assert read(site.url)["title"] == "Private"


def test_a_name_with_changing_or_mixed_answers(read, private, internet):
    answers = itertools.chain([[PUBLIC]], itertools.repeat([PRIVATE]))
    internet |= {"changing.test": lambda: next(answers), "mixed.test": [PUBLIC, PRIVATE]}
    for host in ("changing.test", "mixed.test"):
        assert "Cannot connect" in read(f"http://{host}:{private.server_port}")["error"]
    assert private.connections == 0


def test_a_redirect_cannot_open_a_file(read, site, tmp_path):
    (tmp_path / "f").write_text("local")
    site.pages["/"] = redirect((tmp_path / "f").as_uri())
    assert "other than an http" in read(site.url)["error"]
