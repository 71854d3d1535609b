"""OpenEnv's sessions, against a stand-in for its server, and against OpenEnv where installed."""

import asyncio
import json
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
import uvicorn

from environments.adapters import openenv_env, openenv_servers
from environments.adapters.openenv_actions import TextActions
from environments.adapters.openenv_session import InvalidAction
from environments.agent_loop import AgentResult
from environments.data.text_files import InputError
from environments.outcome import Lost
from tests.cluster import PROJECT, wait_until
from tests.environments.adapters import openenv_stand_in as counter
from tests.environments.adapters.playing import adapted, play, saying
from tests.model_server import ModelServer, calls, error

REAL_TOOLS = """
from fastmcp import FastMCP
from openenv.core.env_server import Action, MCPEnvironment, Observation, State, create_app

class Doubling(MCPEnvironment):
    state, _step_impl = State(), None

    def __init__(self):
        def double(number: int) -> int:
            return 2 * number

        super().__init__(FastMCP("doubling", tools=[double]))

    def reset(self):
        return Observation()

app = create_app(Doubling, Action, Observation)
"""


@pytest.fixture
def served():
    """Returns `env=` for a counter at a URL."""

    def serve(room=8, has_tools=False, **options):
        app, listener = counter.counter_app(room, has_tools), socket.create_server(("127.0.0.1", 0))
        server = uvicorn.Server(uvicorn.Config(app, log_config=None, **options))
        threading.Thread(target=server.run, args=[[listener]], daemon=True).start()
        stack.callback(setattr, server, "should_exit", True)
        return f"openenv:http://127.0.0.1:{listener.getsockname()[1]}/"

    with ExitStack() as stack:
        yield serve


@pytest.fixture
def needs_no_openenv(monkeypatch):
    monkeypatch.setattr(openenv_env, "require", lambda *_: None)


def first_observation(request):
    return json.loads(request.prompt.rpartition("\n")[2])


async def test_each_episode_waits_for_a_session_of_its_own_and_earns_its_steps(served):
    env = await adapted(served(room=1), task_count=3)
    outcomes, requests = await play(env, saying('I add {"number": 2}', "4"), count=3)
    assert [(each.reward, each.info["done"]) for each in outcomes] == [(6, True)] * 3
    last = [request for request in requests if request.turn]
    assert {request.messages[-1]["content"] for request in last} == {'{"total": 2}'}
    assert {first_observation(request)["reset"]["seed"] for request in last} == {0, 1, 2}
    assert '"number"' in requests[0].prompt


async def test_an_invalid_action_is_explained_and_costs_what_the_config_says(served):
    env = await adapted(served(), invalid_action_reward=-0.5, max_agent_turns=3)
    (scored,), requests = await play(env, saying("two", "1"))
    assert scored.reward_parts == {"steps": 2, "invalid_actions": -0.5}
    assert "number: Input should be a valid integer" in requests[1].messages[-1]["content"]


@pytest.mark.parametrize(("invalid", "warnings"), [(0, 1), (-9, 0)])
async def test_steps_that_earn_less_than_nonsense_are_warned_of(served, caplog, invalid, warnings):
    env = await adapted(served(), invalid_action_reward=invalid, max_agent_turns=1)
    await play(env, saying("-9"), count=2)
    assert caplog.text.count("Lower env.invalid_action_reward") == warnings


async def test_an_episode_that_fills_the_window_keeps_what_it_earned(served):
    full = error(400, "This model's maximum context length is 64 tokens.")
    (scored,), _ = await play(await adapted(served()), saying("2", full))
    assert (scored.reward, scored.truncated) == (2, True)


async def test_a_session_outlives_a_reply_that_takes_longer_than_the_servers_ping(served):
    async def slowly(request):
        await asyncio.sleep(2.5)
        return "5"

    env = await adapted(served(ws_ping_interval=0.1, ws_ping_timeout=2))
    (scored,), _ = await play(env, slowly)
    assert scored.reward == 5


async def test_tools_are_discovered_and_each_call_is_a_step(served):
    first = calls(("add", {"number": 1}), ("subtract", {}), ("add", {"number": 2}), ("add", {}))
    first["tool_calls"][-1]["function"]["arguments"] = "{"
    (scored,), requests = await play(await adapted(served(has_tools=True)), saying(first, "Done."))
    assert (scored.reward, scored.info["invalid_actions"], len(requests)) == (3, 2, 2)
    assert requests[0].body["tools"][0]["function"]["name"] == "add"
    results = [message["content"] for message in requests[1].messages[2:]]
    assert results[::2] == ["1", "3"]
    assert "Unknown tool" in results[1]


@pytest.mark.parametrize(
    ("number", "cause"),
    [
        (counter.HANGS, "env.step_timeout=1 s"),
        (counter.RAISES, "It broke (EXECUTION_ERROR)"),
        (counter.DISCONNECTS, "session ended"),
        (counter.MISREPORTS, "total: Input should be"),
        (counter.LOSES_TOOLS, "lost its tools"),
    ],
)
async def test_a_fault_of_the_server_loses_the_episode(served, number, cause):
    limit = {"step_timeout": 1} if number == counter.HANGS else {}
    env = await adapted(served(has_tools=True), **limit)
    (outcome,), _ = await play(env, saying(calls(("add", {"number": number}))))
    assert isinstance(outcome, Lost)
    assert cause in outcome.cause


async def test_an_episode_that_the_environment_did_not_finish_has_no_reward(served):
    env = await adapted(served())
    with pytest.raises(RuntimeError, match="did not play the episode to its end"):
        await env.compute_reward(env.items[0], AgentResult([]), None)


async def test_an_episode_that_is_over_at_its_reset_is_lost(served):
    (outcome,), _ = await play(await adapted(served(), args={"start": 5}), saying("1"))
    assert "over at its reset" in outcome.cause


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
async def test_rows_give_the_prompt_and_the_arguments_of_reset(served, tmp_path, encoding):
    for name in ("train", "test"):
        row = json.dumps({"id": name, "prompt": f"Count, {name}.", "start": 3, "maxSize": 1})
        (tmp_path / f"{name}.jsonl").write_text(f"{row}\r\n", encoding)
    files = {"dataset_name": f"{tmp_path}/train.jsonl", "eval_dataset": f"{tmp_path}/test.jsonl"}
    env = await adapted(served(), args={"start": 0, "mode": "a"}, **files)
    _, (request,) = await play(env, saying("2"))
    assert request.prompt.startswith("Count, train.")
    assert first_observation(request)["reset"] == {"start": 3, "mode": "a", "maxSize": 1}
    assert [item.name for item in await env.eval_items()] == ["eval/test"]


@pytest.mark.parametrize(
    ("fields", "reply", "action"),
    [
        ({"a": "integer"}, '{"a": 1} or rather\n```json\n{"a": {"b": 2}}\n```', {"a": {"b": 2}}),
        ({"a": "integer"}, " 3\n", {"a": 3}),
        ({"a": "string"}, "3", {"a": "3"}),
        ({"a": "string"}, "print({})", {"a": "print({})"}),
        ({"a": "string", "b": "string"}, "{ {" * 5000, None),
    ],
    ids=["the last object", "a bare number", "bare text", "braces in text", "no object"],
)
def test_a_reply_is_read_as_an_action(fields, reply, action):
    properties = {name: {"type": kind} for name, kind in (fields | {"metadata": "object"}).items()}
    actions = TextActions({"properties": properties})
    assert "metadata" not in actions.instructions
    if action is None:
        with pytest.raises(InvalidAction):
            actions.action(reply)
    else:
        assert actions.action(reply) == action


async def test_a_url_without_an_environment_is_refused():
    with ModelServer(saying("")) as other, pytest.raises(InputError, match="no OpenEnv server"):
        _ = (await adapted(f"openenv:{other.url}")).items


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("owner/space", "give its URL"),
        ("absent.py", "no URL, package or file"),
        ("absent-env", "(?s)run.requirements.*No module named 'absent_env'"),
    ],
)
async def test_a_server_that_cannot_start_is_refused(target, message, needs_no_openenv):
    with pytest.raises(InputError, match=message):
        _ = (await adapted(f"openenv:{target}")).items


def test_a_server_that_hangs_at_its_start_is_ended(tmp_path, monkeypatch):
    (tmp_path / "hangs.py").write_text("print('loading', flush=True); __import__('time').sleep(99)")
    monkeypatch.setattr(openenv_servers, "START_SECONDS", 0.5)
    with pytest.raises(InputError, match=r"did not start in 0\.5 s"):
        openenv_servers.LocalServer(str(tmp_path / "hangs.py"))
    commands = (p.as_dict(["cmdline"])["cmdline"] or () for p in psutil.Process().children())
    assert not any(str(tmp_path / "hangs.py") in command for command in commands)


async def test_full_servers_are_joined_by_more_and_dead_ones_replaced(tmp_path, needs_no_openenv):
    (folder := tmp_path / "my-env/server").mkdir(parents=True)
    (folder.parent / "counter.py").write_text(Path(counter.__file__).read_text())
    (folder / "app.py").write_text("from ..counter import app\nimport counter")
    env = await adapted(f"openenv:{folder.parent}", max_servers=2)
    pids = set()

    async def once_two_are_in_use(request):
        pids.add(first_observation(request)["pid"])
        await asyncio.to_thread(wait_until, lambda: len(pids) > 1, "a second server", 60)
        return "5"

    outcomes, _ = await play(env, once_two_are_in_use, count=4)
    assert ([each.reward for each in outcomes], len(pids)) == ([5] * 4, 2)
    for pid in pids:
        psutil.Process(pid).kill()
    wait_until(lambda: not env._servers.addresses(), "the servers to end")
    (scored,), _ = await play(env, saying("5"))
    assert scored.reward == 5


def test_a_server_ends_with_its_parent(tmp_path):
    program = PROJECT / "environments/adapters/openenv_server.py"
    command = [sys.executable, "-P", program, counter.__file__, "socket"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as server:
        try:
            assert server.stdout.readline() == b"ready\n"
            server.stdin.close()
            assert server.wait(60) == 0
        finally:
            server.kill()


async def test_openenv_itself_serves_tools_as_the_stand_in_does(tmp_path):
    pytest.importorskip("openenv")
    (tmp_path / "doubling.py").write_text(REAL_TOOLS)
    env = await adapted(f"openenv:{tmp_path}/doubling.py", max_servers=1)
    first = calls(("double", {"number": 2}), ("halve", {}), ("double", {"number": "x"}))
    outcomes, requests = await play(env, saying(first, "Done."), count=2)
    assert [each.info["invalid_actions"] for each in outcomes] == [1, 1]
    assert "valid integer" in requests[-1].messages[-1]["content"]
    assert requests[-1].messages[2]["content"] == "4"
