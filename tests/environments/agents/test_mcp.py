"""MCP servers as toolsets: a published one and the official SDK's, in sandboxes and at a URL."""

import json
import socket
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from pydantic import ValidationError

from environments.env_config import HermesAgentEnvConfig
from environments.outcome import scored_data_group
from sandboxes.interface import SandboxSpec
from tests.environments.agents.conftest import WITH_PUBLISHED, Env
from tests.environments.scripted import ScriptedEngine, answer, calling
from tests.sandboxes.servers import accepts, serving

COUNTER = Path(__file__).with_name("mcp_counter.py")


def using(*calls):
    return ScriptedEngine([*map(calling, calls), answer("Done.")])


def results(scored):
    return [json.loads(m["content"]) for m in scored.messages if m["role"] == "tool"]


def offered(scored):
    return [tool["function"]["name"] for tool in scored.tools]


@contextmanager
def at_url(transport, folder):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()
    command = [sys.executable, str(COUNTER), transport, str(address[1])]
    with serving(command, folder / "log", lambda: accepts(socket.AF_INET, address)):
        yield f"http://127.0.0.1:{address[1]}/{'sse' if transport == 'sse' else 'mcp'}"


async def test_the_published_git_server_works_in_the_episodes_sandbox(local_with_published):
    class Committing(Env):
        def sandbox_spec(self, item):
            return SandboxSpec(files={"notes": "x"}, setup="git init -q")

        async def compute_reward(self, item, result, ctx):
            self.result, self.log = result, ctx.call_tool("git_log", repository)
            return float(ctx.check("git log --format=%s")["output"] == "Add notes")

    repository = {"repo_path": "/workspace"}
    engine = using(
        ("git_add", repository | {"files": ["notes"]}),
        ("git_commit", repository),
        ("git_commit", repository | {"message": "Add notes"}),
    )
    tools = ["git_add", "git_commit", "git_log"]
    servers = {"git": {"command": f"{WITH_PUBLISHED}mcp-server-git", "tools": tools}}
    settings = {"mcp_servers": servers, "enabled_toolsets": ["git", "terminal"]}
    env = Committing.make(engine, sandbox=local_with_published, **settings)
    scored = await env.scored()
    assert (scored.reward, scored.tool_errors) == (1, 1) and "Add notes" in env.log
    assert "message" in results(scored)[1]["error"]
    assert sorted(offered(scored)) == [*tools, "process", "terminal"]
    assert scored_data_group([scored], "g", 1)["group_overrides"]["tools"] == scored.tools
    assert len(env.nodes) == 1 and '"name": "git_commit"' in env.nodes[0].full_text
    engine.assert_trained_as_sampled(env.nodes)


async def test_whatever_a_server_in_the_sandbox_does_is_a_result(local_with_published):
    class WithCounter(Env):
        def sandbox_spec(self, item):
            return SandboxSpec(files={"counter.py": COUNTER.read_text()})

    calls = [("count_up", {"by": 2})] * 2
    calls += [(name, {}) for name in ("counter_read_file", "wait", "crash", "wait")]
    servers = {"counter": {"command": f"{WITH_PUBLISHED}python3 counter.py"}}
    settings = {"mcp_servers": servers, "terminal_timeout": 2, "sandbox": local_with_published}
    assert results(await WithCounter.make(using(*calls), **settings).scored()) == [
        {"result": "2"},
        {"result": "4"},
        {"result": "A picture:\n[image left out]"},
        {"error": "wait did not finish in 2 s."},
        {"error": "The server of crash has stopped."},
        {"error": "The server of wait has stopped."},
    ]


@pytest.mark.parametrize("transport", ["streamable-http", "sse"])
async def test_a_server_at_a_url_gets_its_headers_and_is_infrastructure(
    transport, tmp_path, monkeypatch
):
    monkeypatch.setenv("COUNTER_TOKEN", "secret")
    with at_url(transport, tmp_path) as url:

        async def outcome(*calls, **settings):
            server = {"url": url, "headers": {"X-Token": "a $COUNTER_TOKEN"}} | settings
            return await Env.make(using(*calls), mcp_servers={"counter": server}).outcome()

        assert results(await outcome(("header", {}))) == [{"result": "a secret"}]
        assert "has no tool count. It has: count.up" in (await outcome(tools=["count"])).cause
        assert "$UNSET, which is not set" in (await outcome(headers={"A": "$UNSET"})).cause
        crashed = await outcome(("crash", {}))
        assert crashed.stage == "sandbox" and "counter went away" in crashed.cause
        assert "counter did not start: ConnectError" in (await outcome()).cause


@pytest.mark.parametrize(
    ("server", "cause"),
    [
        ({"command": "no-such-server"}, "no-such-server: command not found"),
        ({"command": "sleep 600", "start_seconds": 0.3}, "no list of tools came in 0.3 s"),
        ({"command": "cat /dev/zero"}, "Connection closed"),
    ],
)
async def test_a_server_that_does_not_start_loses_the_episode(server, cause):
    lost = await Env.make(using(), mcp_servers={"mine": server}).outcome()
    assert lost.stage == "sandbox" and "mine did not start" in lost.cause and cause in lost.cause


async def test_a_missing_sdk_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "environments.tools.mcp_session", None)
    assert "[mcp]" in (await Env.make(using(), mcp_servers={"a": {"command": "a"}}).outcome()).cause


def test_a_server_can_be_disabled_as_a_toolset():
    env = Env.make(None, mcp_servers={"a": {"command": "a"}}, disabled_toolsets=["a", "web"])
    assert (env.make_task(7).mcp_servers, env.config.disabled_toolsets) == ({}, ["web"])


@pytest.mark.parametrize(
    ("server", "words"),
    [
        ({}, "either `command` or `url`"),
        ({"command": "a", "url": "http://127.0.0.1"}, "either `command` or `url`"),
        ({"url": "127.0.0.1:1"}, "starts with http"),
        ({"command": "a", "headers": {"a": "b"}}, "are for a `url`"),
        ({"comand": "a"}, "comand"),
    ],
)
def test_a_server_that_is_set_up_wrongly_is_refused(server, words):
    with pytest.raises(ValidationError, match=words):
        HermesAgentEnvConfig(mcp_servers={"mine": server})
