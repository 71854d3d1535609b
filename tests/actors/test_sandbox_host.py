"""Sandboxes that are leased only when something uses them."""

import asyncio
import pickle
from types import SimpleNamespace

import pytest

from actors.episodes.parcels import Parcel
from actors.episodes.sandbox_host import RemoteWorkspace, SandboxHost
from environments.episode.workspace import ToolRequest
from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxError, SandboxSpec
from tests.actors.fakes import handle_of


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
    spec = Parcel.of(pickle.dumps(SandboxSpec(files={"a": name})))
    await host.reserve(name, spec, name, 0, "worker")


def read(host, name):
    return host.use(name, "read_bytes", ["a", 0, 100])


async def test_only_an_episode_that_uses_its_sandbox_gets_one(host):
    for name in ("idle", "busy"):
        await reserve(host, name)
    assert (await host.status()).in_flight == 0
    assert not host._pool._open
    assert await asyncio.gather(read(host, "busy"), read(host, "busy")) == [b"busy"] * 2
    assert (await host.status()).in_flight == 1


async def test_the_policys_time_does_not_count_against_the_calls_deadline(host):
    await reserve(host, "slow")
    (handle := handle_of("pool", host)).timeout = 0.1
    workspace, command = RemoteWorkspace(handle, "slow"), {"command": "sleep 0.1"}
    outcomes = await workspace.call_tools([ToolRequest("terminal", command, time_left=60)] * 4)
    assert [outcome.error for outcome in outcomes] == [None] * 4
    with pytest.raises(SandboxError, match="did not answer"):
        await workspace.call_tools([ToolRequest("terminal", command)] * 4)


async def test_a_release_during_the_lease_leaves_no_sandbox_behind(host):
    await reserve(host, "first")
    reading = asyncio.create_task(read(host, "first"))
    await asyncio.sleep(0)
    await host.release("first")
    await asyncio.gather(reading, return_exceptions=True)
    await reserve(host, "second")
    assert await read(host, "second") == b"second"  # The pool has room for one.


async def test_an_episode_does_not_wait_for_its_sandbox_to_be_removed(host, monkeypatch):
    await reserve(host, "first")
    await read(host, "first")
    workspace, may_close = host._episodes["first"][1], asyncio.Event()
    close = workspace.close

    async def slow_close():
        await may_close.wait()
        await close()

    monkeypatch.setattr(workspace, "close", slow_close)
    try:
        await asyncio.wait_for(host.let_go("first"), 30)
    finally:
        may_close.set()
    await reserve(host, "second")
    assert await read(host, "second") == b"second"  # The pool has room for one.


async def test_a_dead_workers_reservation_leases_nothing(host):
    await reserve(host, "early")
    await host.reclaim("worker")
    await reserve(host, "late")
    for name in ("early", "late"):
        with pytest.raises(SandboxError, match="was released"):
            await read(host, name)
