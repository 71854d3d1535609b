"""What a page cannot reach, and what it costs when it misbehaves."""

import itertools
import json
import logging
import socket
import subprocess
import threading
from contextlib import suppress
from urllib.request import urlopen

import psutil
import pytest

from environments import tool_context
from environments.tools.browser import chromium, gateway, session, settings, tab
from sandboxes.interface import SandboxError
from tests.environments.tools.internet.sites import PRIVATE, PUBLIC, Response, eventually, redirect

REACH_OUT = """Promise.all([
  fetch(URL, {mode: "no-cors"}).catch(String),
  new Promise(done => Object.assign(new Image(), {onerror: done, src: URL + "/image"})),
  new Promise(done => new WebSocket(URL.replace("http", "ws") + "/socket").onerror = done),
  new Promise(done => document.body.append(
    Object.assign(document.createElement("iframe"), {onload: done, src: URL + "/frame"}))),
  new Promise(done => new Worker(window.URL.createObjectURL(new Blob(
    [`fetch("${URL}/worker", {mode: "no-cors"}).finally(_ => postMessage(0))`]))).onmessage = done),
]).then(() => typeof RTCPeerConnection)"""


@pytest.fixture(autouse=True)
def home_page(site):
    site.pages["/"] = "<title>Home</title><p>Welcome"


def browser_processes():
    found = []
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if "chrom" in process.name() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def check_private_addresses(ctx, site, private):
    for host in (PRIVATE, "localhost", "private.test", "2130706433"):
        url = f"http://{host}:{private.server_port}"
        site.pages["/away"] = redirect(url)
        for start in (url, site.url + "/away"):
            assert "is private" in ctx.browser_navigate(start)["error"]
    site.pages["/link"] = f"<a href={private.url}>staff</a>"
    assert ctx.browser_navigate(site.url + "/link")["success"]
    assert ctx.js(f"(URL => {REACH_OUT})('{private.url}')") == "undefined"
    assert "is private" in ctx("browser_click", ref=ctx.ref("staff"))["error"]
    assert private.connections == 0


def test_private_addresses_are_refused(ctx, site, private, monkeypatch):
    check_private_addresses(ctx, site, private)
    monkeypatch.setenv("HERMES_ALLOW_PRIVATE_URLS", "true")
    assert ctx.browser_navigate(site.url)["success"]
    ctx.js(f"(URL => {REACH_OUT})('{private.url}')")
    reached = {request.path for request in private.requests}
    assert reached >= {"/", "/image", "/socket", "/frame", "/worker"}


def test_a_name_that_changes_its_answer(ctx, private, internet):
    answers = itertools.chain([[PUBLIC]], itertools.repeat([PUBLIC, PRIVATE]))
    internet["changing.test"] = lambda: next(answers)
    for _ in range(2):
        result = ctx.browser_navigate(f"http://changing.test:{private.server_port}")
        assert "Cannot connect" in result["error"]
    assert private.connections == 0


def test_local_files_stay_closed(ctx, site, tmp_path):
    (tmp_path / "f.html").write_text("<p>local text")
    url = (tmp_path / "f.html").as_uri()
    site.pages |= {"/away": redirect(url), "/link": f"<a href={url}>file</a>"}
    results = [ctx.browser_navigate(url), ctx.browser_navigate(site.url + "/away")]
    assert [result["success"] for result in results] == [False, False]
    for path in ("/away", "/link"):  # From the browser's error page, and from an ordinary one.
        ctx.browser_navigate(site.url + path)
        for script in (f"location = '{url}'", f"fetch('{url}').then(reply => reply.text())"):
            results += [ctx("browser_console", expression=script), ctx.browser_snapshot()]
    results += [ctx("browser_click", ref=ctx.ref("file")), ctx.browser_snapshot()]
    assert "local text" not in json.dumps(results)


def test_each_episode_has_a_context_of_its_own(new_episode, site):
    first, second = new_episode(), new_episode()
    first.browser_navigate(site.url)
    first.js("document.cookie = 'who=first'; localStorage.who = 'first'")
    second.browser_navigate(site.url)
    assert second.js("[document.cookie, localStorage.length]") == ["", 0]
    first.browser_navigate(site.url)
    assert first.js("[document.cookie, localStorage.length]") == ["who=first", 1]
    first.cleanup()
    assert second.js("document.title") == "Home"


def test_a_page_that_hangs_costs_only_itself(ctx, new_episode, site, monkeypatch):
    other = new_episode()
    for episode in (ctx, other):
        episode.browser_navigate(site.url)
    ctx.js("localStorage.kept = 1")
    with monkeypatch.context() as patch:
        patch.setattr(session, "CALL_TIMEOUT", 0.5)
        assert "did not finish" in ctx("browser_console", expression="new Promise(_ => 0)")["error"]
        patch.setattr(tab, "ACTION_TIMEOUT", 0.5)
        assert "hung" in ctx("browser_console", expression="for (;;);")["error"]
    assert other.js("document.title") == ctx.browser_navigate(site.url)["title"] == "Home"
    assert ctx.js("localStorage.kept") == "1"


def test_a_server_that_never_answers(ctx, site, monkeypatch):
    release = threading.Event()
    site.pages["/slow"] = lambda _: str(release.wait(60))
    ctx.browser_navigate(site.url)
    with monkeypatch.context() as patch:
        patch.setattr(session, "CALL_TIMEOUT", 0.5)
        assert "did not finish" in ctx.browser_navigate(site.url + "/slow")["error"]
    assert ctx.browser_navigate(site.url)["title"] == "Home"
    release.set()


def test_a_page_that_fills_memory_is_closed(ctx, site, monkeypatch):
    monkeypatch.setattr(chromium, "MAX_PAGE_MEMORY_BYTES", 400 * 2**20)
    ctx.browser_navigate(site.url)
    fill = "kept = new Uint8Array(450 * 2 ** 20).fill(1); new Promise(_ => 0)"
    assert "crashed" in ctx("browser_console", expression=fill)["error"]
    assert ctx.browser_navigate(site.url)["title"] == "Home"


def test_limits_on_documents_traffic_and_tabs(ctx, site, monkeypatch):
    monkeypatch.setattr(gateway, "MAX_BYTES_PER_CALL", 2**20)
    monkeypatch.setattr(session, "MAX_TABS", 2)
    site.pages |= {
        "/big": Response(b"x" * 2**23, headers={"Content-Length": 2**23}),
        "/tabs": "<a href=/tabs target=_blank>more</a><script>open('/tabs')</script>",
    }
    ctx.browser_navigate(site.url + "/tabs")
    for _ in range(2):
        assert ctx("browser_click", ref=ctx.ref("more"))["success"]
    assert [ctx("browser_back")["success"] for _ in range(2)] == [True, False]
    fetched = ctx("browser_console", expression="fetch('/big').then(r => r.text()).then(_ => 1)")
    assert "fetch" in fetched["error"]
    ctx.js(
        "document.body.attachShadow({mode: 'open'}).innerHTML = `<p hidden>${'x'.repeat(6e6)}`;0"
    )
    assert "too many for a snapshot" in ctx.browser_snapshot()["error"]


def test_a_dead_browser_loses_its_episodes_and_is_replaced(ctx, new_episode, site):
    ctx.browser_navigate(site.url)
    for process in browser_processes():
        with suppress(psutil.Error):
            process.kill()
    with pytest.raises(SandboxError, match="browser"):
        ctx.browser_snapshot()
    assert new_episode().browser_navigate(site.url)["title"] == "Home"
    tool_context.cleanup_all_environments()
    eventually(lambda: not browser_processes())


def test_the_browser_inherits_no_keys(new_episode, site, tmp_path, monkeypatch):
    tool_context.cleanup_all_environments()
    wrapper = tmp_path / "browser"
    wrapper.write_text(f'#!/bin/sh\nenv > "$0.env"\nexec "{settings.executable()}" "$@"\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("BROWSER_EXECUTABLE_PATH", str(wrapper))
    monkeypatch.setenv("EXA_API_KEY", "key-0123456789")
    assert new_episode().browser_navigate(site.url)["title"] == "Home"
    inherited = (tmp_path / "browser.env").read_text()
    assert "PATH=" in inherited and "EXA_API_KEY" not in inherited


@pytest.fixture
def devtools_url(tmp_path):
    tool_context.cleanup_all_environments()
    flags = "--headless --no-sandbox --disable-gpu --remote-debugging-port=0 --no-first-run"
    quiet = [
        "--disable-background-networking",
        "--host-resolver-rules=MAP *.* ~NOTFOUND, EXCLUDE 127.*",
    ]
    command = [settings.executable(), *flags.split(), *quiet, f"--user-data-dir={tmp_path}"]
    with subprocess.Popen([*command, "about:blank"], stderr=subprocess.DEVNULL) as process:
        try:
            file = tmp_path / "DevToolsActivePort"
            port = eventually(lambda: file.exists() and file.read_text()).split()[0]
            yield f"http://127.0.0.1:{port}"
        finally:
            tool_context.cleanup_all_environments()
            process.terminate()


def test_an_attached_browser_is_guarded_and_left_as_it_was(
    devtools_url, new_episode, site, private, monkeypatch
):
    def pages():
        with urlopen(devtools_url + "/json") as reply:
            return [target["url"] for target in json.load(reply) if target["type"] == "page"]

    monkeypatch.setenv("BROWSER_CDP_URL", devtools_url)
    ctx = new_episode()
    check_private_addresses(ctx, site, private)
    ctx.browser_navigate(site.url)
    assert site.url + "/" in pages()
    ctx.cleanup()
    eventually(lambda: pages() == ["about:blank"])
    tool_context.cleanup_all_environments()
    assert pages() == ["about:blank"]


def test_a_wrong_endpoint_is_a_fault_that_hides_its_token(new_episode, site, monkeypatch, caplog):
    tool_context.cleanup_all_environments()
    caplog.set_level(logging.DEBUG)
    with socket.socket() as unused:
        unused.bind((PRIVATE, 0))
        monkeypatch.setenv("BROWSER_CDP_URL", f"ws://{PRIVATE}:{unused.getsockname()[1]}/?t=hush")
        with pytest.raises(SandboxError, match="BROWSER_CDP_URL") as failure:
            new_episode().browser_navigate(site.url)
    assert "hush" not in str(failure.value) + caplog.text
