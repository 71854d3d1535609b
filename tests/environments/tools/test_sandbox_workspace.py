import asyncio
import json
from contextlib import asynccontextmanager

import pytest

from environments.episode.workspace import ResultBudget, ToolRequest
from environments.tools import SandboxWorkspace, close_shared
from environments.tools.registry import built_in
from environments.tools.resources import shared
from sandboxes.interface import SandboxError, SandboxSpec


def printing(size, **options):
    return ToolRequest("terminal", {"command": f"printf %0{size}d 0"}, **options)


async def moved(workspace, requests, budget):
    outcomes = await workspace.call_tools(requests, budget)
    return ["preview" in json.loads(outcome.result) for outcome in outcomes]


async def test_bad_calls_do_not_stop_the_turn(workspace):
    requests = [
        ToolRequest("nope\ud800", {}),
        ToolRequest("terminal", {}),
        ToolRequest("terminal", ["ls"]),
        ToolRequest("terminal", {"command": "ls", "timeout": "soon"}),
        ToolRequest("terminal", {"command": "ls", "timeout": "nan"}),
        ToolRequest("write_file", {"path": "f", "content": "\ud800"}),
        ToolRequest("terminal", {"command": "false", "background": "False", "timeout": None}),
    ]
    *bad, good = await workspace.call_tools(requests)
    assert all(json.loads(outcome.result.encode())["error"] and outcome.error for outcome in bad)
    assert "command" in bad[1].error and "timeout" in bad[3].error
    assert good.error is None and json.loads(good.result)["exit_code"] == 1


async def test_a_large_result_moves_whole_to_a_file(workspace):
    budget = ResultBudget(default_result_size=1000, preview_size=20)
    (outcome,) = await workspace.call_tools([printing(2000)], budget)
    notice = json.loads(outcome.result)
    saved = (await workspace.read_bytes(notice["saved_to"], 0, 9999)).decode()
    assert json.loads(saved)["output"] == "0" * 2000
    assert (notice["preview"], notice["total_chars"]) == (saved[:20], len(saved))

    reading = ToolRequest("read_file", {"path": notice["saved_to"]})
    assert await moved(workspace, [reading, printing(2000, trusted=True)], budget) == [False] * 2
    roomy = ResultBudget(default_result_size=1000, tool_overrides={"terminal": 5000})
    assert await moved(workspace, [printing(2000)], roomy) == [False]


async def test_the_largest_results_move_to_meet_the_turns_budget(workspace):
    requests = [printing(size) for size in (2000, 4000, 10, 3000)]
    budget = ResultBudget(turn_budget=6000, preview_size=20)
    assert await moved(workspace, requests, budget) == [False, True, False, False]


async def test_a_result_that_cannot_be_saved_keeps_its_preview(workspace, monkeypatch):
    async def full(*arguments, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(workspace._episode.sandbox, "write_file", full)
    (outcome,) = await workspace.call_tools([printing(9000)], ResultBudget(5000))
    notice = json.loads(outcome.result)
    assert len(notice["preview"]) == 1500 and "saved_to" not in notice


async def test_resources_last_for_an_episode_or_the_process(pool):
    events = []

    def tracked(name):
        @asynccontextmanager
        async def opener():
            await asyncio.sleep(0)
            events.append(f"open {name}")
            yield name
            events.append(f"close {name}")
            raise RuntimeError("A failed close must not keep the sandbox.")

        return opener

    browser, page = tracked("browser"), tracked("page")

    @built_in()
    async def visit(episode):
        return {"with": [await shared().get(browser), await episode.resources.get(page)]}

    first, second = [SandboxWorkspace(await pool.lease(SandboxSpec())) for _ in range(2)]
    request = [ToolRequest("visit", {})]
    await asyncio.gather(*(each.call_tools(request) for each in (first, first, second)))
    assert events == ["open browser", "open page", "open page"]
    await asyncio.gather(first.close(), first.close(), second.close())
    assert events[3:] == ["close page"] * 2
    await close_shared()
    assert events[5:] == ["close browser"]


async def test_a_lost_sandbox_raises(pool):
    lease = await pool.lease(SandboxSpec())
    workspace = SandboxWorkspace(lease)
    await lease.release()
    with pytest.raises(SandboxError):
        await workspace.call_tools([printing(1)])
    await workspace.close()
    with pytest.raises(SandboxError, match="closed"):
        await workspace.read_bytes("f", 0, 1)


async def test_a_long_command_keeps_its_lease(pool, monkeypatch):
    monkeypatch.setattr("environments.tools.sandbox_workspace.RENEW_SECONDS", 0.01)
    lease, renewals = await pool.lease(SandboxSpec()), []
    monkeypatch.setattr(lease, "renew", lambda: renewals.append(1))
    workspace = SandboxWorkspace(lease)
    waiting = ToolRequest("terminal", {"command": "until [ -e go ]; do sleep 0.01; done"})
    turn = asyncio.create_task(workspace.call_tools([waiting]))
    async with asyncio.timeout(60):
        while len(renewals) < 10:
            await asyncio.sleep(0.01)
    await workspace.write_bytes("go", b"")
    await turn
    renewals.clear()
    await asyncio.sleep(0.05)
    assert renewals == []


async def test_what_runs_beside_a_sandbox_fails_if_that_is_closed_meanwhile(workspace):
    with pytest.raises(SandboxError, match="closed"):
        await workspace.run_beside(lambda episode: workspace.close())
