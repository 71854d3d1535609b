"""Who holds a sandbox, and for how long."""

import asyncio
from unittest import mock

import pytest

from actors.episodes.parcels import Parcel
from actors.episodes.request import EpisodeRequest
from actors.episodes.sandbox_host import RemoteWorkspace
from environments.task import Task
from sandboxes.interface import SandboxError
from tests.actors import test_episode, test_sandbox_host
from tests.actors.fakes import handle_of, until
from tests.actors.test_sandbox_host import read, reserve

worker, host = test_episode.worker, test_sandbox_host.host


async def test_the_episodes_of_a_group_lease_under_names_of_their_own(worker):
    await asyncio.gather(worker.run(), worker.run())
    assert len({call.args[0] for call in worker.pool.reserve.mock_calls}) == 2


async def test_a_worker_renews_its_lease_while_the_episode_runs():
    pool = mock.Mock()
    request = EpisodeRequest(Task(None), "g", "g-0", None, "pool", 60, False, Parcel(), Parcel())
    async with RemoteWorkspace(handle_of("pool", pool), "task").leased(request, "w", None, 0.01):
        await until(lambda: pool.renew.call_count > 1)
    assert pool.mock_calls[-1] == mock.call.let_go("task")


async def test_a_dead_workers_sandbox_is_taken_back_and_no_other(host):
    await reserve(host, "held")
    await read(host, "held")
    await host.reclaim("another worker")
    assert await read(host, "held") == b"held"
    await host.reclaim("worker")
    with pytest.raises(SandboxError, match="was released"):
        await read(host, "held")


async def test_an_expired_lease_is_forgotten(host):
    host._pool.config.lease_seconds = 0.5
    await reserve(host, "held")
    await host._reserved["held"].lease()
    await until(lambda: not host._episodes)
    with pytest.raises(SandboxError, match="its lease expired"):
        await read(host, "held")
