import pytest
from vercel.sandbox._internal import options

from sandboxes.interface import SandboxError, SandboxSpec
from tests.sandboxes.contract.fixtures import running_pool
from tests.sandboxes.stand_ins.cloud import KEY
from tests.sandboxes.stand_ins.cloud_contract import CloudContract
from tests.sandboxes.stand_ins.vercel import Vercel


@pytest.fixture(scope="module")
def cloud():
    with Vercel.running() as cloud:
        yield cloud


@pytest.fixture
def settings(cloud, monkeypatch):
    monkeypatch.setattr(options, "DEFAULT_SANDBOX_API_BASE_URL", cloud.url)
    monkeypatch.setenv("VERCEL_TOKEN", KEY)
    monkeypatch.setenv("VERCEL_PROJECT_ID", "prj_1")
    monkeypatch.setenv("VERCEL_TEAM_ID", "team_1")
    monkeypatch.delenv("VERCEL_OIDC_TOKEN", raising=False)
    monkeypatch.setenv("no_proxy", "*")
    return {"backend": "vercel_sandbox"}


class TestVercel(CloudContract):
    package, credential = "vercel", "VERCEL_TOKEN"

    async def test_filling_the_memory_costs_one_command(self, pool, cloud):
        """The smallest machine is too large to fill here, so this checks the sizes alone."""
        for cpus, memory_mb in [(0.5, 64), (1, 5120), (3, 64)]:
            await pool.lease(SandboxSpec(cpus=cpus, memory_mb=memory_mb))
        sizes = [(m.order.cpus, m.order.memory_mb) for m in cloud.machines.values()]
        assert sizes == [(1, 2048), (4, 8192), (4, 8192)]
        assert "memory_mb is raised" in pool.notices

    async def test_a_runtime_names_an_image(self, settings, cloud, monkeypatch):
        monkeypatch.setenv("TERMINAL_VERCEL_RUNTIME", "node22")
        async with running_pool(settings) as pool:
            await pool.lease()
            await pool.lease(SandboxSpec(image="mine:1"))
            images = [machine.order.image for machine in cloud.machines.values()]
        assert images == ["vercel/sandbox/node:22", "mine:1"]

    async def test_only_a_job_that_does_not_read_is_blamed(self, sandbox, cloud, monkeypatch):
        deaf, cut_off = [await sandbox.start_job("sleep 60") for _ in range(2)]
        monkeypatch.setattr(
            cloud, "stdin_timeouts", {b"=a\\n\n": {"bytesWritten": 0}, b"=b\\n\n": {}}
        )
        await deaf.write(b"a")
        with pytest.raises(SandboxError, match="Failed to write"):
            await cut_off.write(b"b")
        assert await deaf.wait() == 137

    async def test_a_dockerfile_is_refused(self, pool):
        with pytest.raises(SandboxError, match="Vercel does not build"):
            await pool.lease(SandboxSpec(dockerfile="FROM example"))
