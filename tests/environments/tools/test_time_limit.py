"""A turn's calls end when the policy's time does, whatever they are waiting for."""

import argparse
import asyncio
import json
import threading

import pytest

from environments.episode.bridge import Bridge
from environments.episode.workspace import ToolRequest
from environments.tool_context import ToolContext
from environments.tools import register_tool, sandbox_workspace, time_limit
from sandboxes import quota, wire
from sandboxes.quota import OverQuota
from tests.sandboxes.contract.confinement import own_process_namespace


async def turn(workspace, seconds, *calls):
    requests = [ToolRequest(name, arguments, time_left=seconds) for name, arguments in calls]
    async with asyncio.timeout(25):  # Below the workspace's own timeout for a command.
        outcomes = await workspace.call_tools(requests)
    return [json.loads(outcome.result) for outcome in outcomes], sum(o.seconds for o in outcomes)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("terminal", {"command": "sleep 999"}),
        ("terminal", {"command": "sleep 999", "pty": True}),
        ("process", {"action": "wait", "session_id": "proc_1", "timeout": 600}),
        ("run_check", {"command": "sleep 999", "timeout": 600}),
        ("nested", {}),
    ],
)
async def test_a_command_ends_by_itself_and_spares_a_server(
    workspace, call, monkeypatch, name, arguments
):
    monkeypatch.setattr(time_limit, "GRACE_SECONDS", 999)
    register_tool(lambda ctx: ctx.terminal("sleep 999"), name="nested")
    await call("terminal", command="sleep 999", background=True)
    (first, second), seconds = await turn(workspace, 0.3, *[(name, arguments)] * 2)
    assert first.get("exit_code") == 124 or first["status"] == "timeout"
    assert second["error"] == "The episode's time is up."
    assert seconds >= 0.3
    assert (await call("process", action="poll", session_id="proc_1"))["status"] == "running"


async def test_any_other_call_is_cancelled(workspace, monkeypatch):
    monkeypatch.setattr(time_limit, "GRACE_SECONDS", 0.1)
    release = threading.Event()
    register_tool(lambda: release.wait(60), name="hang")
    results, seconds = await turn(workspace, 0.1, ("hang", {}), ("hang", {}))
    release.set()
    assert [result["error"] for result in results] == ["The episode's time is up."] * 2
    assert seconds >= 0.1


async def test_a_wait_for_a_quota_is_not_the_policys_time(workspace, monkeypatch):
    monkeypatch.setattr(time_limit, "GRACE_SECONDS", 0)
    monkeypatch.setattr(quota, "FIRST_BACKOFF", 0)
    refusals = [OverQuota("search", "too many requests", retry_after=1.2)]

    async def request():
        if refusals:
            raise refusals.pop()
        return "found"

    @register_tool(timeout=1)
    async def look_up():
        return await workspace._episode.sandbox.clock.wait_out(request)

    results, seconds = await turn(workspace, 1, ("look_up", {}), ("look_up", {}))
    assert results == [{"result": "found"}] * 2
    assert seconds < 1


async def test_a_tool_that_exits_over_its_arguments_costs_one_call(call):
    @register_tool
    async def parse(words: str):
        return vars(argparse.ArgumentParser().parse_args(words.split()))

    @register_tool
    async def cancelled():
        raise asyncio.CancelledError

    assert "SystemExit(2)" in (await call("parse", words="--unknown"))["error"]
    assert "CancelledError" in (await call("cancelled"))["error"]


async def test_a_policy_cannot_stall_every_one_of_a_rewards_reads(workspace, sh, monkeypatch):
    await sh("echo text > file")
    monkeypatch.setattr(sandbox_workspace, "STALL_SECONDS", 0)
    monkeypatch.setattr(sandbox_workspace, "STALL_LEAST_SECONDS", 0.9)
    with pytest.raises(FileNotFoundError):
        await workspace.read_bytes("missing", 0, 9)
    assert await workspace.read_bytes("file", 0, 9) == b"text\n"

    # This stops the sandbox's helper processes as they start, within its own pid namespace.
    await own_process_namespace(workspace._episode.sandbox)
    monkeypatch.setattr(wire, "PATIENCE", 1)
    await workspace._episode.sandbox.start_job("while :; do kill -STOP -1; done")
    errors = []
    async with asyncio.timeout(60):
        while len(errors) < 2:
            try:
                await workspace.read_bytes("file", 0, 9)
            except OSError as error:
                errors.append(error.strerror)
    assert errors[0] != errors[1] == "too many transfers have stalled"


async def test_a_context_answers_what_the_policy_made_too_deep_or_too_many(workspace, sh, tmp_path):
    await sh(
        "mkdir many; touch many/{1..9}; p=deep/$(printf 'a/%.0s' {1..1200}); mkdir -p $p; >$p/x"
    )
    ctx, nested = ToolContext("task", Bridge(workspace)), json.loads("[" * 101 + "]" * 101)

    def reward():
        assert "nested more than 100" in ctx.call_tool("terminal", {"command": ":", "x": nested})
        assert ctx.download_dir("many", tmp_path, max_files=8) == [
            {"success": False, "error": "many has over 8 files"}
        ]
        assert [each["success"] for each in ctx.download_dir("many", tmp_path, 9, 9)] == [True] * 9
        assert [each["success"] for each in ctx.download_dir("deep", tmp_path)] == [False]
        assert ctx.check(None)["exit_code"] == -1

    await asyncio.to_thread(reward)
