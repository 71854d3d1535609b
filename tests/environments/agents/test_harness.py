"""Command-line agents in real sandboxes that have no network."""

import asyncio
import struct
from pathlib import Path

import pytest
import yaml

from environments.endpoint import Endpoint, EndpointServer
from environments.episode import workspaces
from environments.harness import inside, tunnel
from tests.environments.agents.conftest import WITH_PUBLISHED, Env, docker_with_published
from tests.environments.scripted import ScriptedEngine, answer, calling

EXAMPLE = Path(__file__).parents[3] / "examples/mini_swe_agent/experiment/mini_swe_agent.yaml"
MINI = WITH_PUBLISHED + yaml.safe_load(EXAMPLE.read_text())["env"]["harness"]

# A client in bash alone, since the test image has no other.
CLIENT = r"""
send() {
  local LC_ALL=C
  exec 3<>"/dev/tcp/127.0.0.1/${PORT:-${ANTHROPIC_BASE_URL##*:}}" || return
  printf '%s HTTP/1.1\r\nHost: %s\r\nConnection: close\r\n' "$1" "${HOST:-here}" >&3
  printf 'Authorization: Bearer %s\r\n%b' "${KEY:-$OPENAI_API_KEY}" "$MORE" >&3
  printf 'Content-Length: %s\r\n\r\n%s' "${#2}" "$2" >&3
  cat <&3; echo
}
ask() { send "POST /v1/chat/completions" '{"messages":[{"role":"user","content":"'"$1"'"}]}'; }
"""


@pytest.fixture(params=["local", "docker"])
def sandbox(request):
    return request.getfixturevalue("docker_settings") if request.param == "docker" else {}


def harness(script, *replies, env_class=Env, **settings):
    engine = ScriptedEngine([answer(text) for text in replies or ["Hello."]])
    return env_class.make(engine, harness=CLIENT + script, **settings), engine


@pytest.mark.parametrize("relay", ["perl", "python"])
async def test_a_harness_gets_its_prompt_and_the_model(relay, monkeypatch):
    if relay == "python":
        monkeypatch.setattr(inside, "_RELAY", f"perl() {{ false; }}; {inside._RELAY}")
    script = 'ask "$SYSTEM_PROMPT $PROMPT $MODEL"; cat "$PROMPT_FILE"; exit 3'
    env, engine = harness(script, "Hi.", system_prompt="Be 'ïmpish'.", enabled_toolsets=None)
    scored = await env.scored()
    assert [m["content"] for m in scored.messages] == ["Be 'ïmpish'. Go. policy", "Hi."]
    ended = env.result.agent_output
    assert ended.exit_code == 3 and '"Hi."' in ended.output and ended.output.endswith("Go.")
    assert env.make_task(7).tools == []
    engine.assert_trained_as_sampled(env.nodes)


@pytest.mark.parametrize("relay", ["perl", "python"])
async def test_large_requests_at_once_arrive_whole(relay, monkeypatch):
    if relay == "python":
        monkeypatch.setattr(inside, "_RELAY", f"perl() {{ false; }}; {inside._RELAY}")
    body = (
        """'{"messages":[{"role":"user","content":"'$n'"}],"user":"'"$(printf %0900000d 0)"'"}'"""
    )
    script = f'for n in 1 2 3 4; do send "POST /v1/chat/completions" {body} >/dev/null & done; wait'
    env, _ = harness(script, *"abcd")
    await env.scored()
    assert sorted(each[0]["content"] for each in env.result.conversations) == list("1234")


async def test_the_sandbox_reaches_its_endpoint_and_nothing_else(sandbox, monkeypatch):
    """Beside it are another server of this machine, and another episode on the same endpoint."""
    visits, servers, start = [], [], EndpointServer.start

    async def start_and_note(self):
        servers.append(self)
        await start(self)

    async def other_chat(request):
        visits.append(request)

    class Probing(Env):
        async def run_agent(self, item, endpoint, ctx):
            async with servers[0].expose(other_chat) as other:
                endpoint_port = other.base_url.removesuffix("/v1").rpartition(":")[2]
                self.config.harness += f"""
                  say() {{ echo "$1: $(head -c 12)"; }}
                  ask hello | say own
                  PORT={port} send "GET /" 2>/dev/null | say neighbour
                  PORT={endpoint_port} ask hello 2>/dev/null | say "endpoint directly"
                  KEY={other.api_key} ask hello | say "other key"
                  MORE='x-api-key: {other.api_key}\\r\\n' ask hello | say "second key"
                  HOST=127.0.0.1:{port} send "GET /" | say "host header"
                  send "GET http://127.0.0.1:{port}/" | say proxy
                  send "GET //127.0.0.1:{port}/" | say "path"
                  send "CONNECT 127.0.0.1:{port}" | say connect
                  echo routes: $(tail -n +2 /proc/net/route | wc -l)
                """
                return await super().run_agent(item, endpoint, ctx)

    monkeypatch.setattr(EndpointServer, "start", start_and_note)
    async with await asyncio.start_server(lambda *_: visits.append(1), "127.0.0.1") as neighbour:
        port = neighbour.sockets[0].getsockname()[1]
        env, _ = harness("", "a", "b", env_class=Probing, sandbox=sandbox)
        await env.scored()
    seen = dict(line.split(": ") for line in env.result.agent_output.output.splitlines())
    assert seen.pop("connect") != "HTTP/1.1 200"
    assert seen == {
        "own": "HTTP/1.1 200",
        "neighbour": "",
        "endpoint directly": "",
        "other key": "HTTP/1.1 401",
        "second key": "HTTP/1.1 200",
        "host header": "HTTP/1.1 404",
        "proxy": "HTTP/1.1 404",
        "path": "HTTP/1.1 404",
        "routes": "0",
    }
    assert (visits, env.result.turns_used) == ([], 2)


RELAY_PID = "$(grep -l 'Listens o[n]' /proc/[0-9]*/cmdline | cut -d/ -f3)"


@pytest.mark.parametrize(
    "deed",
    ["kill -9 -1 $$", f"kill -9 {RELAY_PID}", f"yes >/proc/{RELAY_PID}/fd/1"],
    ids=["everything", "relay", "garbage"],
)
async def test_a_policy_that_breaks_its_harness_is_scored(deed):
    env, _ = harness(f"ask hello; {deed}; sleep 600")
    assert (await env.scored()).turns == 1
    assert env.result.agent_output.exit_code == 137


async def test_a_harness_is_ended_at_its_time_limit_before_the_reward_looks():
    class Looking(Env):
        async def compute_reward(self, item, result, ctx):
            return float("sleep" not in ctx.check("cat /proc/[0-9]*/comm")["output"])

    env, _ = harness("ask hello; sleep 600", env_class=Looking, max_agent_seconds=2)
    scored = await env.scored()
    assert (scored.truncated, scored.reward) == (True, 1)


@pytest.mark.parametrize(
    ("script", "prompt", "cause"),
    [
        ("missing-agent", "Go.", "exited with 127 before any reply: bash: line"),
        ("KEY=mine ask hello >/dev/null", "Go.", "The key is not this episode's"),
        ('send "POST /v1/chat/completions" {} >/dev/null', "Go.", "messages: Field required"),
        ('ask "$PROMPT"', "x" * 100_001, "Have env.harness read $PROMPT_FILE"),
        ("ask hi", [{"role": "assistant", "content": "Hi."}], "no earlier replies"),
    ],
    ids=range(5),
)
async def test_a_harness_that_gets_no_reply_loses_its_episode_with_the_cause(script, prompt, cause):
    env, _ = harness(script)
    env.prompt = prompt
    assert cause in (await env.outcome()).cause


async def test_a_long_prompt_is_read_from_its_file():
    env, _ = harness('ask "$(wc -c <"$PROMPT_FILE")"')
    env.prompt = "x" * 200_000
    assert (await env.scored()).messages[0]["content"] == "200000"


async def test_a_sandbox_with_no_language_for_the_relay_says_so(monkeypatch):
    monkeypatch.setattr(inside, "_RELAY", f"PATH=/none; {inside._RELAY}")
    lost = await harness("ask hello")[0].outcome()
    assert lost.stage == "sandbox" and "needs perl or python3" in lost.cause


async def test_a_sandbox_that_is_lost_under_its_harness_is_not_scored():
    class Losing(Env):
        async def run_agent(self, item, endpoint, ctx):
            running = asyncio.ensure_future(super().run_agent(item, endpoint, ctx))
            while not engine.calls:
                await asyncio.sleep(0.01)
            await workspaces.get(ctx.task_id).close()
            return await running

    env, engine = harness("ask hello; sleep 600", env_class=Losing)
    assert (await env.outcome()).stage == "sandbox"


async def test_what_is_no_request_is_answered_and_not_logged(caplog):
    env, _ = harness("ask hello >/dev/null; MORE='Bad header\\r\\n' send 'GET /'")
    await env.scored()
    assert " 400 " in env.result.agent_output.output and "Error handling" not in caplog.text


async def test_connections_past_the_limit_are_closed():
    sent = []

    async def send(data):
        sent.append(data)

    async with tunnel.Tunnel(Endpoint("http://127.0.0.1:1/v1", "key"), send) as served:
        for number in range(tunnel.MAX_CONNECTIONS + 1):
            await served.feed(struct.pack(">II", number, 1) + b"G")
        assert sent == [struct.pack(">II", tunnel.MAX_CONNECTIONS, 0)]


async def test_mini_swe_agent_in_a_container_is_one_exact_sequence(docker_settings):
    class Checked(Env):
        async def compute_reward(self, item, result, ctx):
            self.result = result
            return float(ctx.read_text("made") == "yes\n")

    commands = ["echo yes >made", "cat made", "echo COMPLETE_TASK_AND_SUBMIT_FINAL_OUTPUT"]
    engine = ScriptedEngine([calling(("bash", {"command": command})) for command in commands])
    env = Checked.make(engine, sandbox=docker_with_published(docker_settings), harness=MINI)
    scored = await env.scored()
    assert (scored.reward, scored.turns, env.result.agent_output.exit_code) == (1, 3, 0)
    assert len(env.nodes) == 1 and "Please solve this issue: Go." in scored.messages[1]["content"]
    engine.assert_trained_as_sampled(env.nodes)
