import asyncio
import secrets
from contextlib import asynccontextmanager

import psutil
import pytest

from sandboxes.config import SandboxConfig
from sandboxes.pool import SandboxPool

# Small, so that a guard that fails cannot harm the machine.
LIMITS = {"memory_mb": 512, "processes": 128, "disk_mb": 256}


@asynccontextmanager
async def running_pool(settings, **overrides):
    pool = SandboxPool(SandboxConfig(**{"warm": 0, **LIMITS, **settings, **overrides}), "test-run")
    pool.notices = " ".join(await pool.start())
    try:
        yield pool
    finally:
        await pool.close()


async def output_of(sandbox, command, **options):
    result = await sandbox.run(command, timeout=60, **options)
    assert result.exit_code == 0, result
    return result.output


async def eventually(condition, seconds=30):
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(0.02)


class Sleeper:
    """A command that lingers, and that the host can find among its processes."""

    def __init__(self):
        self._seconds = f"120.{secrets.randbelow(10**9)}"

    def __str__(self):
        return f"sleep {self._seconds}"

    def alive(self):
        wanted = ["sleep", self._seconds]
        return any(p.info["cmdline"] == wanted for p in psutil.process_iter(["cmdline"]))

    def gone(self):
        return not self.alive()


class Fixtures:
    snapshots = False
    """Whether a group's set-up runs only once."""

    @pytest.fixture
    async def pool(self, settings):
        async with running_pool(settings) as pool:
            yield pool

    @pytest.fixture
    async def sandbox(self, pool):
        return (await pool.lease()).sandbox
