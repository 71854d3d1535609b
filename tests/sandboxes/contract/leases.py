import asyncio

import pytest

from benchmarks.sandbox_soak import soak
from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxError, SandboxSpec
from tests.sandboxes.contract.fixtures import (
    LIMITS,
    Fixtures,
    Sleeper,
    eventually,
    output_of,
    running_pool,
)


async def keep_renewing(lease):
    while True:
        lease.renew()
        await asyncio.sleep(0.02)


class Leases(Fixtures):
    soak_episodes = 12

    async def test_episodes_have_their_own_files(self, pool):
        spec = SandboxSpec(
            workdir="/app/my task", files={"a/text": "é", "raw": b"\0"}, setup=">made"
        )
        first, second = [
            lease.sandbox for lease in await asyncio.gather(pool.lease(spec), pool.lease())
        ]
        assert await output_of(first, "cat a/text raw made") == "é\0"
        assert (await output_of(first, "pwd")).endswith("/app/my task\n")
        assert await output_of(second, "ls") == ""

    async def test_a_failed_set_up_is_not_the_policys_fault(self, pool):
        with pytest.raises(SandboxError, match="exited with 3: no luck"):
            await pool.lease(SandboxSpec(setup="echo no luck; exit 3"))

    async def test_release_ends_everything(self, pool):
        lease = await pool.lease()
        daemon, job, command = Sleeper(), Sleeper(), Sleeper()
        await output_of(lease.sandbox, f"(setsid nohup {daemon} >/dev/null 2>&1 &)")
        waiting = (await lease.sandbox.start_job(str(job))).wait()
        running = asyncio.create_task(lease.sandbox.run(str(command), timeout=60))
        await eventually(lambda: daemon.alive() and job.alive() and command.alive())
        await asyncio.gather(lease.release(), lease.release())
        await eventually(lambda: daemon.gone() and job.gone() and command.gone())
        for call in (running, waiting, lease.sandbox.read_file("file", size=1)):
            with pytest.raises(SandboxError, match="released"):
                await call

    async def test_an_expired_lease_ends_its_processes_and_makes_room(self, settings):
        async with running_pool(settings, max_per_node=1, warm=1, lease_seconds=1) as pool:
            first, daemon = await pool.lease(), Sleeper()
            renewing = asyncio.create_task(keep_renewing(first))
            await output_of(first.sandbox, f"{daemon} &")
            second = asyncio.create_task(pool.lease())
            await eventually(daemon.alive)
            assert not second.done()
            renewing.cancel()
            await second
            await eventually(daemon.gone)

    async def test_a_group_shares_its_set_up(self, pool):
        setup = "cat /proc/sys/kernel/random/uuid >id; chmod 750 id; ln -s id link; rm seed"
        spec = SandboxSpec(files={"seed": ""}, setup=setup)
        leases = await asyncio.gather(*(pool.lease(spec, group="g") for _ in range(2)))
        ids = {await output_of(lease.sandbox, "cat link; echo spoilt >id") for lease in leases}
        late = (await pool.lease(spec, group="g")).sandbox
        ids.add(await output_of(late, "cat link"))
        assert len(ids) == (1 if self.snapshots else 3)
        await pool.end_group("g")
        assert await output_of(late, "ls; stat -c %a id") == "id\nlink\n750\n"

    async def test_a_set_up_that_starts_a_server_runs_for_each_episode(self, pool):
        spec = SandboxSpec(setup="sleep 60 & echo $! >pid")
        for _ in range(2):
            sandbox = (await pool.lease(spec, group="g")).sandbox
            await output_of(sandbox, "until grep -q sleep /proc/$(<pid)/comm; do sleep 0.1; done")

    async def test_cancellations_leave_nothing(self, settings):
        config = SandboxConfig(**{**LIMITS, **settings})
        report = await soak(config, self.soak_episodes)
        assert report.leftovers == []
        assert report.cancelled and report.finished
