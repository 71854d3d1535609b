"""A small internet on loopback. No test here looks up a real name or reaches another machine."""

import json
import socket
import uuid

import pytest

from environments import tool_context
from environments.episode import workspaces
from environments.tools.web import addresses, service
from sandboxes import quota
from sandboxes.config import SandboxConfig
from tests.environments.tools.internet.sites import PRIVATE, PUBLIC, serving


@pytest.fixture(autouse=True, scope="module")
def shared_by_the_module():
    workspaces.configure(SandboxConfig())
    yield
    tool_context.cleanup_all_environments()


@pytest.fixture(autouse=True)
def internet(monkeypatch):
    """Gives the table of host names. A name's value may be a function."""
    hosts = {"public.test": [PUBLIC], "private.test": [PRIVATE], "localhost": [PRIVATE]}
    real = socket.getaddrinfo

    def getaddrinfo(host, port, family=0, type=0, proto=0, flags=0):
        found = hosts.get(host, [host])
        return [
            answer
            for address in (found() if callable(found) else found)
            for answer in real(address, port, family, type, proto, socket.AI_NUMERICHOST)
        ]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    monkeypatch.setattr(addresses, "is_public", lambda address: address == PUBLIC)
    monkeypatch.setattr(service, "RETRY_DELAYS", (0, 0))
    monkeypatch.setattr(quota, "FIRST_BACKOFF", 0.001)
    service._warn_once.cache_clear()
    others = ("HERMES_ALLOW_PRIVATE_URLS", "BROWSER_CDP_URL", "AUXILIARY_VISION_MODEL")
    for name in (*service.KEY_VARIABLES, *service.URL_VARIABLES, *others):
        monkeypatch.delenv(name, raising=False)
    return hosts


@pytest.fixture
def site():
    with serving(PUBLIC) as site:
        yield site


@pytest.fixture
def private():
    with serving(PRIVATE) as site:
        site.pages["/"] = "<title>Private</title><p>For staff only.</p>"
        yield site


class Episode(tool_context.ToolContext):
    def __call__(self, tool, **arguments):
        return json.loads(self.call_tool(tool, arguments))

    def js(self, expression):
        result = self("browser_console", expression=expression)
        assert result["success"], result
        return result["result"]

    def ref(self, text):
        lines = self.browser_snapshot()["snapshot"].splitlines()
        (line,) = (line for line in lines if text in line and "[@" in line)
        return line.split("[")[1].split("]")[0]


@pytest.fixture
def new_episode():
    episodes = []

    def new_episode():
        episodes.append(Episode(uuid.uuid4().hex))
        return episodes[-1]

    yield new_episode
    for episode in episodes:
        episode.cleanup()


@pytest.fixture
def ctx(new_episode):
    return new_episode()
