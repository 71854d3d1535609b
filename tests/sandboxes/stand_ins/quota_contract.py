"""What a hosted back end does at its vendor's rate limits and quotas."""

import asyncio
import math
import random
import secrets

import pytest

from environments.episode.workspace import ToolRequest
from environments.tools import SandboxWorkspace
from sandboxes import quota
from sandboxes.interface import SandboxError, SandboxSpec
from tests.sandboxes.contract.fixtures import eventually, output_of, running_pool
from tests.sandboxes.stand_ins.cloud import KEY

KINDS = ("list", "create", "exec", "input", "output", "snapshot", "delete", "discard")
MORE_THAN_SDKS_TRY = 7


async def held_up(work, sandbox, cloud, kind):
    """Runs `work`, whose calls of one kind are refused while the loop's clock gains 100 s."""
    loop, cloud.to_refuse[kind] = asyncio.get_running_loop(), math.inf
    task = asyncio.create_task(work)
    await eventually(lambda: sandbox.clock._waiting or task.done())
    assert not task.done(), task.result()
    time = loop.time
    loop.time = lambda: time() + 100
    # A deadline that passes may not show in the result, as when the shell is quietly replaced.
    due = [timer for timer in loop._scheduled if timer.when() < loop.time()]
    assert not [timer for timer in due if "Timeout._on_timeout" in repr(timer)]
    await asyncio.sleep(0)
    cloud.to_refuse.clear()
    return await task


class Quotas:
    @pytest.fixture(autouse=True)
    def limits(self, cloud, monkeypatch):
        monkeypatch.setattr(quota, "FIRST_BACKOFF", 0.005)
        monkeypatch.setattr(quota, "LONGEST_BACKOFF", 0.02)
        monkeypatch.setattr(quota, "_warned_at", {})
        cloud.refused.clear()
        yield
        cloud.to_refuse.clear()
        cloud.retry_after, cloud.max_running = 0, math.inf

    async def test_a_rate_limit_on_any_call_is_waited_out(self, settings, cloud, caplog):
        cloud.to_refuse.update(dict.fromkeys((*KINDS, "build"), MORE_THAN_SDKS_TRY))
        spec = SandboxSpec(image=f"example/{secrets.token_hex(4)}", setup="echo $SRANDOM >id")
        data = random.Random(0).randbytes(100_000)
        async with running_pool(settings) as pool:
            first, second = [(await pool.lease(spec, group="g")).sandbox for _ in range(2)]
            assert await output_of(first, "cat id") == await output_of(second, "cat id")
            cloud.to_refuse["input"] = MORE_THAN_SDKS_TRY
            await first.write_file("file", data, append=True)
            assert await first.read_file("file", size=1 << 20) == data
        assert [kind for kind in KINDS if cloud.refused[kind] < MORE_THAN_SDKS_TRY] == []
        assert (cloud.machines, cloud.snapshots) == ({}, {})
        (warning,) = [r.getMessage() for r in caplog.records if r.name.startswith("sandboxes")]
        assert "Rate limit exceeded" in warning and KEY not in warning

    async def test_a_batch_past_the_quota_waits_for_room(self, settings, cloud):
        async def episode(number):
            lease = await pool.lease(SandboxSpec(setup="touch ready"), group=str(number % 2))
            await eventually(lambda: cloud.refused["room"])
            try:
                return await output_of(lease.sandbox, "ls")
            finally:
                await lease.release()

        cloud.max_running = 2
        async with running_pool(settings, warm=4) as pool:
            assert await asyncio.gather(*map(episode, range(5))) == ["ready\n"] * 5

    async def test_the_wait_is_not_the_policys_time(self, settings, cloud):
        async with running_pool(settings, lease_seconds=90) as pool:
            lease = await pool.lease()
            sandbox, workspace = lease.sandbox, SandboxWorkspace(lease, terminal_timeout=60)

            def tool(name, **arguments):
                return workspace.call_tools([ToolRequest(name, arguments)])

            for kind, work, shown in [
                ("input", lambda: output_of(sandbox, "echo 1$((1))"), "11"),
                ("input", lambda: sandbox.write_file("new/file", b"12"), "True"),
                ("input", lambda: sandbox.run_script("cat new/file", timeout=60), "12"),
                ("exec", lambda: tool("terminal", command="echo 1$((3))", pty=True), "13"),
                ("output", lambda: tool("terminal", command="cat", background=True), "proc_1"),
                ("input", lambda: tool("process", action="submit", session_id="proc_1"), '"ok"'),
            ]:
                assert shown in str(await held_up(work(), sandbox, cloud, kind))

    @pytest.mark.parametrize("kind", ["create", "exec", "input", "output"])
    async def test_a_limit_that_outlasts_the_wait_loses_the_episode(self, pool, cloud, kind):
        lease = await pool.lease()
        request = ToolRequest("terminal", {"command": "true", "pty": True})
        cloud.to_refuse[kind], cloud.retry_after = math.inf, 86400
        with pytest.raises(SandboxError, match=r"wait 86400 s.* sandbox.quota_seconds=1200"):
            await (
                pool.lease() if kind == "create" else SandboxWorkspace(lease).call_tools([request])
            )
        cloud.to_refuse.clear()
