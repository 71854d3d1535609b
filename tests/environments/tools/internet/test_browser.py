"""The browser tools in a real Chromium."""

import base64
import random
import threading
import time

import pytest

from environments.tools import resolve_tools
from tests.environments.tools.internet.sites import Response, eventually

SHOP = """<title>Shop</title><h1>Otter shop</h1><div><p>Buy a <a href="/next">raft</a> now</p></div>
<form action="/next"><input aria-label="Name" name="name" value="old">
<select aria-label="Size" name="size"><option>small<option>large</select></form>
<a href="/next" target="_blank">new tab</a>
<button onclick="this.textContent = confirm('Sure?')">Order</button>
<iframe srcdoc="<button onclick='this.textContent = 7 * 6'>framed</button>"></iframe>"""


@pytest.fixture
def shop(ctx, site):
    site.pages |= {"/": SHOP, "/next": lambda _: time.sleep(0.2) or "<h1>Thanks</h1>"}
    return ctx.browser_navigate(site.url)


def test_navigate_and_snapshot(ctx, site, shop):
    assert (shop["success"], shop["url"], shop["title"]) == (True, site.url + "/", "Shop")
    assert shop["snapshot"].splitlines()[:4] == [
        '- heading "Otter shop" [level=1]',
        "- text: Buy a",
        f'- link "raft" [{ctx.ref("raft")}]',
        "- text: now",
    ]
    same = {"success": True, "snapshot": shop["snapshot"], "element_count": 6}
    assert ctx.browser_snapshot() == same
    assert f"<{site.url}/next>" in ctx("browser_snapshot", full=True)["snapshot"]


def test_click_and_back(ctx, site, shop):
    for link in ("raft", "new tab"):
        ref = ctx.ref(link)
        assert ctx("browser_click", ref=ref[1:]) == {"success": True, "clicked": ref}
        assert "Thanks" in ctx.browser_snapshot()["snapshot"]
        assert ctx("browser_back") == {"success": True, "url": site.url + "/"}
    assert ctx("browser_back") == {"success": False, "error": "There is no earlier page."}
    for button, result in ("Order", '"true"'), ("framed", '"42"'):
        ctx("browser_click", ref=ctx.ref(button))
        assert result in ctx.browser_snapshot()["snapshot"]


def test_a_form(ctx, site, shop):
    ctx("browser_type", ref=ctx.ref("Size"), text="large")
    ref = ctx.ref("Name")
    typed = ctx("browser_type", ref=ref, text="é 'x'")
    assert typed == {"success": True, "typed": "é 'x'", "element": ref}
    assert ctx("browser_press", key="Enter") == {"success": True, "pressed": "Enter"}
    assert "Thanks" in ctx.browser_snapshot()["snapshot"]
    assert {"name": "é 'x'", "size": "large"} in [request.query for request in site.requests]


def test_mistakes_are_explained(ctx, new_episode, shop):
    for tool, arguments, cause in [
        ("browser_click", {"ref": "button"}, "looks like @e5"),
        ("browser_click", {"ref": "@e999"}, "not on the page"),
        ("browser_click", {"ref": "@f99e1"}, "not on the page"),
        ("browser_type", {"ref": ctx.ref("raft"), "text": "x"}, "not an <input>"),
        ("browser_type", {"ref": "@e1", "text": "x" * 100_001}, "limit"),
        ("browser_press", {"key": "Entre"}, "Unknown key"),
        ("browser_press", {"key": "Control+v"}, "Pasting"),
        ("browser_console", {"expression": "nothing.x"}, "ReferenceError"),
        ("browser_console", {"expression": "'x'.repeat(1e7)"}, "limit"),
        ("browser_console", {"expression": "throw 'x'.repeat(1e7)"}, "limit"),
        ("browser_navigate", {"url": "chrome://version"}, "Only http"),
        ("browser_navigate", {"url": "absent.test"}, "not found"),
    ]:
        result = ctx(tool, **arguments)
        assert result["success"] is False and cause in result["error"], result
    assert ctx.browser_navigate(shop["url"])["title"] == "Shop"
    assert "browser_navigate" in new_episode().browser_snapshot()["error"]


@pytest.mark.parametrize("box", ["<div>", "<div style='height: 90vh; overflow: auto'>"])
def test_a_long_page_is_read_by_scrolling(ctx, site, box):
    site.pages["/"] = box + "".join(f"<p>Line {n}. {'word ' * 25}</p>" for n in range(200))
    top = ctx.browser_navigate(site.url)["snapshot"]
    assert len(top) <= 8000 and "Line 0." in top and top.endswith("Scroll down to see it.]")
    assert ctx("browser_scroll", direction="down") == {"success": True, "scrolled": "down"}
    lower = ctx.browser_snapshot()["snapshot"]
    assert "Line 0." not in lower and top.splitlines()[-2] in lower and len(lower) <= 8000
    ctx("browser_scroll", direction="up")
    assert ctx.browser_snapshot()["snapshot"] == top


def test_lazy_frames_slow_frames_and_deep_nesting(ctx, site):
    release = threading.Event()
    site.pages |= {
        "/": "<p style='height: 20000px'>Top</p><iframe loading=lazy src=/lazy></iframe>"
        + "<iframe src=/slow></iframe>"
        + "<section aria-label=Deep>" * 300,
        "/lazy": "Far below",
        "/slow": lambda _: str(release.wait(60)),
    }
    assert "Deep" in ctx.browser_navigate(site.url)["snapshot"]
    release.set()
    eventually(lambda: "Far below" in ctx.browser_snapshot()["snapshot"])


def test_images_and_the_console(ctx, site):
    svg = '<svg xmlns="http://www.w3.org/2000/svg" width="3" height="2"/>'
    site.pages["/i.svg"] = Response(svg, headers={"Content-Type": "image/svg+xml"})
    site.pages["/"] = Response(
        f"<img src=i.svg alt=Otter><img src='data:image/svg+xml,{svg}'>"
        "<script>console.warn('low', {n: 1}); null.x</script>",
        headers={"Content-Security-Policy": "script-src 'unsafe-inline'"},
    )
    ctx.browser_navigate(site.url)
    eventually(lambda: ctx.js("document.readyState") == "complete")
    image = {"src": site.url + "/i.svg", "alt": "Otter", "width": 3, "height": 2}
    assert ctx("browser_get_images") == {"success": True, "images": [image], "count": 1}
    log = ctx("browser_console", clear=True)
    assert log["console_messages"] == [{"type": "warning", "text": 'low {"n":1}'}]
    assert log["total_errors"] == 1 and "TypeError" in log["js_errors"][0]["message"]
    assert ctx("browser_console")["total_messages"] == 0
    ctx.js("for (let i = 0; i < 1e4; i++) console.log('x'.repeat(1000))")
    assert ctx("browser_console")["total_messages"] == 100
    for expression, value, kind in [
        ("let a = 2; [a, 'é']", [2, "é"], "array"),
        ("(await fetch('/absent')).status", 404, "number"),
        ("document.images[0]", '<img src="i.svg" alt="Otter">', "object"),
        ("undefined", None, "undefined"),
    ]:
        result = ctx("browser_console", expression=expression)
        assert result == {"success": True, "result": value, "result_type": kind}


def test_vision(ctx, shop, private, monkeypatch, tmp_path):
    assert "AUXILIARY_VISION_MODEL" in ctx("browser_vision", question="?")["error"]
    for name, value in {"MODEL": "eyes", "BASE_URL": private.url, "API_KEY": "key-0123"}.items():
        monkeypatch.setenv(f"AUXILIARY_VISION_{name}", value)
    private.pages["/chat/completions"] = {"choices": [{"message": {"content": "A shop key-0123"}}]}
    images = []
    for annotate in (False, True):
        result = ctx("browser_vision", question="What is it?", annotate=annotate)
        assert result["analysis"] == "A shop [hidden]"
        sent = private.requests[-1]
        assert (sent.json["model"], sent.headers["Authorization"]) == ("eyes", "Bearer key-0123")
        question, image = sent.json["messages"][0]["content"]
        assert question == {"type": "text", "text": "What is it?"}
        images.append(base64.b64decode(image["image_url"]["url"].split(",")[1]))
        ctx.download_file(result["screenshot_path"], tmp_path / "shot.png")
        assert (tmp_path / "shot.png").read_bytes() == images[-1]
    assert images[0].startswith(b"\x89PNG") and images[0] != images[1]
    assert ctx.browser_snapshot()["snapshot"] == shop["snapshot"]


def test_the_toolset_needs_a_browser(monkeypatch, caplog):
    def offered():
        return resolve_tools(["browser"], None, None, random.Random())[1]

    with monkeypatch.context() as patch:
        patch.setenv("BROWSER_EXECUTABLE_PATH", "/absent")
        assert offered() == offered() == set()
    (notice,) = caplog.messages
    assert "BROWSER_EXECUTABLE_PATH" in notice
    names = "navigate snapshot click type scroll press back get_images console"
    assert offered() == {f"browser_{name}" for name in names.split()}
    monkeypatch.setenv("BROWSER_CDP_URL", "ws://elsewhere.test")
    assert offered() == set()
