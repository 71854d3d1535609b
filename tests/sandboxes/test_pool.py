"""The pool's bookkeeping, on real local sandboxes."""

import asyncio
import random

import pytest

from sandboxes.backends.local import LocalBackend, LocalBox
from sandboxes.interface import SandboxError, SandboxSpec
from tests.sandboxes.contract.fixtures import eventually, output_of, running_pool
from tests.sandboxes.contract.leases import keep_renewing

LOCAL = {"backend": "local"}
RANDOM_SET_UP = SandboxSpec(setup="cat /proc/sys/kernel/random/uuid >id")


class Census:
    def __init__(self):
        self.started = []
        self.alive = self.peak = self.snapshots = 0


@pytest.fixture(autouse=True)
def census(monkeypatch):
    """Counts what the pool asks of its back end."""
    census = Census()
    start, destroy = LocalBackend.start, LocalBox.destroy
    save, remove = LocalBackend.save, LocalBackend.remove

    async def counted_start(backend, spec, snapshot=None):
        census.alive += 1
        census.peak = max(census.peak, census.alive)
        box = await start(backend, spec, snapshot)
        census.started.append(box)
        return box

    async def counted_destroy(box):
        await destroy(box)
        census.alive -= box in census.started

    async def counted_save(backend, box):
        census.snapshots += 1
        return await save(backend, box)

    async def counted_remove(backend, handle):
        census.snapshots -= not handle.startswith("/")
        await remove(backend, handle)

    monkeypatch.setattr(LocalBackend, "start", counted_start)
    monkeypatch.setattr(LocalBox, "destroy", counted_destroy)
    monkeypatch.setattr(LocalBackend, "save", counted_save)
    monkeypatch.setattr(LocalBackend, "remove", counted_remove)
    yield census
    assert (census.alive, census.snapshots) == (0, 0)


async def test_a_lease_waits_for_room():
    async with running_pool(LOCAL, max_per_node=1) as pool:
        first = await pool.lease()
        second = asyncio.create_task(pool.lease())
        assert not (await asyncio.wait([second], timeout=0.2))[0]
        await first.release()
        assert (await second).id != first.id


async def test_warm_sandboxes_count_towards_the_cap(census):
    chance = random.Random(0)

    async def episode():
        await asyncio.sleep(chance.random())
        lease = await pool.lease(
            SandboxSpec(workdir=(workdir := chance.choice(["/a", "/b", "/c"])))
        )
        assert await output_of(lease.sandbox, "pwd") == f"{workdir}\n"
        await lease.release()

    async with running_pool(LOCAL, max_per_node=3, warm=2) as pool:
        await asyncio.gather(*(episode() for _ in range(30)))
    assert census.peak == 3


async def test_a_warm_sandbox_takes_any_files(census):
    async with running_pool(LOCAL, warm=1) as pool:
        await pool.lease()
        await eventually(lambda: len(census.started) == 2)
        lease = await pool.lease(SandboxSpec(files={"file": "text"}))
        assert await output_of(lease.sandbox, "cat file") == "text"
        await lease.release()
        with pytest.raises(Exception, match="stopped"):
            await census.started[1].connect("true")


async def test_a_dead_warm_sandbox_is_not_lent(census):
    async with running_pool(LOCAL, warm=1) as pool:
        await pool.lease()
        await eventually(lambda: len(census.started) == 2)
        await asyncio.sleep(0.1)
        census.started[1]._process.kill()
        await asyncio.sleep(0.1)
        assert await output_of((await pool.lease()).sandbox, "echo sound") == "sound\n"


async def test_a_lease_expires_unless_renewed(census):
    expired = []
    async with running_pool(LOCAL, lease_seconds=1) as pool:
        kept = await pool.lease(on_expiry=lambda: expired.append("kept"))
        renewing = asyncio.create_task(keep_renewing(kept))
        dropped = await pool.lease(on_expiry=lambda: expired.append("dropped"))
        await eventually(lambda: census.alive == 1)
        assert expired == ["dropped"]
        assert await output_of(kept.sandbox, "echo alive") == "alive\n"
        renewing.cancel()
        with pytest.raises(SandboxError, match="expired"):
            await dropped.sandbox.run("true", timeout=60)


async def test_cancelling_at_any_step_frees_the_room(census):
    async with running_pool(LOCAL, max_per_node=1) as pool:
        for steps in range(10_000):
            # Every early step, then ever longer waits, until the lease wins the race.
            request = asyncio.create_task(pool.lease(RANDOM_SET_UP, group=str(steps)))
            for _ in range(steps if steps < 10 else int(1.3**steps)):
                if request.done():
                    break
                await asyncio.sleep(0)
            if not request.cancel():
                break
            await (await asyncio.wait_for(pool.lease(), 60)).release()
        assert steps > 10 and census.alive == 1


async def test_a_group_survives_the_cancellation_of_its_first_episode():
    spec = SandboxSpec(setup=f"sleep 0.3; {RANDOM_SET_UP.setup}")
    async with running_pool(LOCAL) as pool:
        first, *rest = [asyncio.create_task(pool.lease(spec, group="g")) for _ in range(3)]
        await asyncio.sleep(0.1)
        first.cancel()
        assert len({await output_of((await task).sandbox, "cat id") for task in rest}) == 1


async def test_a_groups_name_never_lends_another_specs_files():
    async with running_pool(LOCAL) as pool:
        await pool.lease(SandboxSpec(setup="touch first"), group="g")
        lease = await pool.lease(SandboxSpec(setup="touch second"), group="g")
        assert await output_of(lease.sandbox, "ls") == "second\n"


@pytest.mark.parametrize("lease_seconds", [300, 0.5])
async def test_a_snapshot_goes_when_its_group_ends_or_expires(census, lease_seconds):
    async with running_pool(LOCAL, lease_seconds=lease_seconds) as pool:
        lease = await pool.lease(RANDOM_SET_UP, group="g")
        assert census.snapshots == 1
        await lease.release()
        if lease_seconds > 1:
            await pool.end_group("g")
            await pool.end_group("g")
        await eventually(lambda: census.snapshots == 0)


async def test_closing_fails_those_who_wait():
    async with running_pool(LOCAL, max_per_node=1) as pool:
        preparing = asyncio.create_task(pool.lease(SandboxSpec(setup="sleep 60")))
        waiting = asyncio.create_task(pool.lease())
        await asyncio.sleep(0.1)
    for request in (preparing, waiting, pool.lease()):
        with pytest.raises(SandboxError, match="pool"):
            await request
