"""Waiting for a quota, on real local sandboxes behind a back end that refuses starts."""

import asyncio
import time
from email.utils import formatdate

import pytest

from sandboxes import quota
from sandboxes.backends.local import LocalBackend, LocalBox
from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.quota import Backoff, OverQuota, QuotaClock, QuotaOutlasted, retry_after_seconds
from tests.sandboxes.contract.fixtures import eventually, output_of, running_pool

LOCAL = {"backend": "local"}


class Account:
    limit = running = refused = retry_after = 0


@pytest.fixture
def account(monkeypatch):
    account, start, destroy = Account(), LocalBackend.start, LocalBox.destroy

    async def limited_start(backend, spec, snapshot=None):
        if account.running >= account.limit:
            account.refused += 1
            raise OverQuota("vendor", "full", account.retry_after)
        account.running += 1
        return await start(backend, spec, snapshot)

    async def counted_destroy(box):
        await destroy(box)
        account.running -= 1

    async def open_then_limit(backend, open=LocalBackend.open):
        gaps = await open(backend)  # It tries a sandbox of its own.
        monkeypatch.setattr(LocalBackend, "start", limited_start)
        monkeypatch.setattr(LocalBox, "destroy", counted_destroy)
        return gaps

    monkeypatch.setattr(LocalBackend, "open", open_then_limit)
    monkeypatch.setattr(quota, "FIRST_BACKOFF", 0.01)
    return account


def refused(retry_after=0):
    async def call():
        raise OverQuota("vendor", "full", retry_after)

    return call


def test_retry_after_holds_seconds_or_a_date():
    assert [retry_after_seconds(text) for text in ("7", " 0.5 ")] == [7, 0.5]
    assert 80_000 < retry_after_seconds(formatdate(time.time() + 86_400, usegmt=True)) <= 86_400
    for useless in (None, "", "-3", "nan", "soon", "²", formatdate(0, usegmt=True)):
        assert retry_after_seconds(useless) == 0


def test_no_try_comes_before_retry_after_and_tries_grow_rarer():
    assert 600 <= Backoff(1200).after(OverQuota("vendor", "full", 600)) <= 601
    backoff = Backoff(1200)
    for least in (0.5, 1, 2, 4, 8, 8):
        assert least <= backoff.after(OverQuota("vendor", "full")) <= 2 * least


async def test_a_deadline_runs_on_once_the_last_wait_ends():
    clock = QuotaClock()
    waits = [asyncio.create_task(clock.wait_out(refused(600))) for _ in range(2)]
    async with clock.timeout(500) as earlier:
        await asyncio.sleep(0)
        for wait in waits:
            async with clock.timeout(500) as later:
                assert earlier.when() is later.when() is None
                wait.cancel()
                await asyncio.wait([wait])
                resumed = [deadline.when() is not None for deadline in (earlier, later)]
            assert resumed == [wait is waits[-1]] * 2


async def test_a_quota_without_end_is_named(account):
    async with running_pool(LOCAL, quota_seconds=0.1) as pool:
        with pytest.raises(QuotaOutlasted, match=r"vendor is at .*: full.*quota_seconds=0\.1"):
            await pool.lease()


async def test_a_start_that_nobody_wants_stops_waiting(account):
    account.retry_after = 600
    async with asyncio.timeout(60), running_pool(LOCAL, max_per_node=1) as pool:
        cancelled = asyncio.create_task(pool.lease())
        await eventually(lambda: account.refused == 1)
        cancelled.cancel()
        closed = asyncio.create_task(pool.lease())
        await eventually(lambda: account.refused == 2)
    with pytest.raises(SandboxError, match="closed"):
        await closed


async def test_warm_sandboxes_make_way(account):
    account.limit = 2
    async with running_pool(LOCAL, warm=1, quota_seconds=30) as pool:
        await pool.lease()
        await eventually(lambda: account.running == 2)
        other = await pool.lease(SandboxSpec(workdir="/other"))
        assert await output_of(other.sandbox, "pwd") == "/other\n" and account.refused


async def test_a_lease_outlives_a_wait_and_then_expires():
    expired = asyncio.Event()
    async with running_pool(LOCAL, lease_seconds=0.05) as pool:
        lease = await pool.lease(on_expiry=expired.set)
        wait = asyncio.create_task(lease.sandbox.clock.wait_out(refused(600)))
        await asyncio.sleep(0.2)
        assert not expired.is_set()
        wait.cancel()
        await eventually(expired.is_set)


async def test_a_call_that_gave_up_unseen_still_loses_the_episode():
    async with running_pool(LOCAL, quota_seconds=5) as pool:
        sandbox = (await pool.lease()).sandbox
        with pytest.raises(QuotaOutlasted):
            await sandbox.clock.wait_out(refused(6))
        with pytest.raises(QuotaOutlasted):
            await sandbox.run("true", timeout=60)


async def test_a_job_that_the_infrastructure_ends_has_no_exit_code():
    async with running_pool(LOCAL) as pool:
        job = await (await pool.lease()).sandbox.start_job("sleep 60")
    with pytest.raises(SandboxError):
        await job.wait()
    with pytest.raises(SandboxError):
        _ = job.exit_code
