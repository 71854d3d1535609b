import asyncio
import random
import threading
from contextlib import ExitStack, contextmanager

import pytest
from aiohttp.test_utils import TestServer
from playwright.sync_api import expect, sync_playwright
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

from environments.tools.browser import settings
from rollout.viewer.runs import Runs
from rollout.viewer.server import make_app
from tests.rollout.viewer import made_up

expect.set_options(timeout=30_000)


@pytest.fixture
def rng():
    return random.Random(0)


@pytest.fixture
def train(tmp_path, rng):
    """Three steps of two groups: group-0 to group-5."""
    config = {"train": {"steps": 10, "lr": 0.001}, "algorithm": {"advantage": "centred"}}
    path = made_up.start_run(tmp_path / "first", "train", config)
    made_up.write_lines(path / "metrics.jsonl", [made_up.metrics(rng, n) for n in (1, 2, 3)])
    for step in (1, 2, 3):
        groups = [made_up.group(rng, f"group-{2 * step - n}", step=step) for n in (2, 1)]
        made_up.write_lines(path / "groups" / f"step-{step}.jsonl", groups)
    return path


@pytest.fixture
def evaluated(train, rng):
    """Evaluated at steps 0 and 3. Task 0 got better, 1 got worse, and 2 and the set `hard` not."""
    lines = [{"step": 0}, *(made_up.metrics(rng, n) for n in (1, 2, 3))]
    for step, passes in {0: (False, True, True), 3: (True, False, True)}.items():
        samples = [
            made_up.eval_sample(task, attempt, passes[task])
            for attempt in (1, 0)
            for task in (2, 0, 1)
        ]
        samples.append(made_up.eval_sample(0, 0, False, eval_set="hard"))
        made_up.write_lines(train / "evals" / f"step-{step}.jsonl", samples)
        lines[step] |= {"eval/success": 0.5 + step / 12, "eval/hard/success": 0}
        lines[step] |= {"eval/reward_mean": 0.5, "eval/reward/tests": 0.6, "reward/tests": 0.5}
    made_up.write_lines(train / "metrics.jsonl", lines)
    return train


@pytest.fixture
def tokenizer():
    """One token for each byte."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    tokenizer = Tokenizer(models.BPE({letter: n for n, letter in enumerate(alphabet)}, []))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    tokenizer.add_special_tokens(["<|end|>"])
    return tokenizer


@pytest.fixture
def serve():
    """Gives a function that serves folders on loopback, and returns the URL."""
    with ExitStack() as stack:
        yield lambda *folders, **options: stack.enter_context(_serving(folders, options))


@pytest.fixture(scope="module")
def browser():
    assert settings.executable(), settings.why_unavailable()
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=settings.executable())


@pytest.fixture
def page(browser, serve):
    """Asks for `serve`, so that the page closes before its server does.

    A script's error or a breach of the CSP fails the test.
    """
    faults, urls = [], []
    with browser.new_page(viewport={"width": 1400, "height": 900}) as page:
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: faults.append(dialog.message))
        page.on("console", lambda message: "404" in message.text or faults.append(message.text))
        page.on("request", lambda request: urls.append(request.url))
        yield page
    assert faults == []
    assert all(url.startswith(("http://127.0.0.1:", "file:")) for url in urls)


@contextmanager
def _serving(folders, options):
    server = TestServer(make_app(Runs([str(folder) for folder in folders]), **options))
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        asyncio.run_coroutine_threadsafe(server.start_server(), loop).result()
        yield str(server.make_url("/"))
    finally:
        asyncio.run_coroutine_threadsafe(server.close(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
