"""Sandboxes that are leased only when something uses them."""

import asyncio
from types import SimpleNamespace

import pytest

from actors.episodes.sandbox_host import SandboxHost
from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxError, SandboxSpec


@pytest.fixture
async def host():
    plan = SimpleNamespace(
        install_user_tools=lambda: None,
        envs=[SimpleNamespace(terminal_timeout=10)],
        sandbox=SandboxConfig(warm=0),
        run_id="test",
        expects_sandboxes=False,
    )
    await (host := SandboxHost()).start(plan, capacity=1)
    yield host
    await host.close()


async def reserve(host, name):
    await host.reserve(name, SandboxSpec(files={"a": name}), name, 0, "worker")


def read(host, name):
    return host.use(name, "read_bytes", ["a", 0, 100])


async def test_only_an_episode_that_uses_its_sandbox_gets_one(host):
    for name in ("idle", "busy"):
        await reserve(host, name)
    assert (await host.status()).in_flight == 0
    assert not host._pool._open
    assert await asyncio.gather(read(host, "busy"), read(host, "busy")) == [b"busy"] * 2
    assert (await host.status()).in_flight == 1


async def test_a_release_during_the_lease_leaves_no_sandbox_behind(host):
    await reserve(host, "first")
    reading = asyncio.create_task(read(host, "first"))
    await asyncio.sleep(0)
    await host.release("first")
    await asyncio.gather(reading, return_exceptions=True)
    await reserve(host, "second")
    assert await read(host, "second") == b"second"  # The pool has room for one.


async def test_a_dead_workers_reservation_leases_nothing(host):
    await reserve(host, "early")
    await host.reclaim("worker")
    await reserve(host, "late")
    for name in ("early", "late"):
        with pytest.raises(SandboxError, match="was released"):
            await read(host, name)
