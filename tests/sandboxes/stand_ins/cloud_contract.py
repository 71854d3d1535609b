"""What the three hosted back ends must do, beyond the contract of all back ends.

A test file gives it a `cloud` and the `settings` that lead there.
"""

import asyncio
import pkgutil
import secrets
import sys
import traceback

import pytest

from sandboxes.backends.cloud import RUN_LABEL
from sandboxes.config import BACKENDS, SandboxConfig
from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.owner import new_owner
from tests.sandboxes.contract import Confinement, Contract
from tests.sandboxes.contract.fixtures import LIMITS, output_of, running_pool
from tests.sandboxes.stand_ins.cloud import BROKEN_BUILD, KEY
from tests.sandboxes.stand_ins.quota_contract import Quotas


class CloudContract(Contract, Confinement, Quotas):
    snapshots = True
    package: str
    credential: str

    @pytest.fixture(autouse=True)
    def nothing_is_left_to_pay_for(self, cloud):
        cloud.builds.clear()
        yield
        assert (cloud.machines, cloud.snapshots) == ({}, {})

    def forget_client(self, monkeypatch):
        """For an SDK that reads its credentials once in a process."""

    async def test_filling_the_process_table_costs_one_command(self, pool):
        """No vendor limits processes, so the user is told."""
        assert "processes is not enforced" in pool.notices

    @pytest.mark.parametrize("network", [False, True])
    async def test_the_vendor_gets_limits_labels_and_a_lifetime(self, settings, cloud, network):
        async with running_pool(settings, cloud={"lifetime_seconds": 90, "region": "eu"}) as pool:
            await pool.lease(SandboxSpec(cpus=2, memory_mb=4096, network=network))
            [order] = [machine.order for machine in cloud.machines.values()]
            assert KEY not in pool.config.model_dump_json()
        assert (order.cpus, order.memory_mb, order.network) == (2, 4096, network)
        assert (order.lifetime_seconds, order.region) == (90, "eu")
        assert order.labels[RUN_LABEL] == "test-run"

    async def test_orphans_are_reaped_only_once_their_run_is_dead(self, settings, cloud):
        scope, pid, _, suffix = (alive := new_owner()).split("-")
        config = SandboxConfig(**LIMITS, **settings)
        for owner in (alive, f"{scope}-{pid}-1-{suffix}"):  # An earlier process with this id.
            backend = pkgutil.resolve_name(BACKENDS[config.backend])(config, "other", owner)
            await backend.open()
            await backend.launch(config.resolve(SandboxSpec()), None)
            await backend.close()
        async with running_pool(settings) as pool:
            assert "Removed 1 " in pool.notices
            [(handle, owner)] = (await pool._backend.inventory()).items()
            assert owner == alive
            for _ in range(2):
                await pool._backend.remove(handle)

    async def test_a_sandbox_that_the_vendor_ends_is_not_scored(self, sandbox, cloud):
        [machine] = cloud.machines.values()
        cloud.call(machine.stop())
        with pytest.raises(SandboxError):
            await sandbox.run("true", timeout=60)

    async def test_a_workdir_that_cannot_be_made_leaves_nothing(self, pool):
        with pytest.raises(SandboxError, match=r"mkdir.*Not a directory"):
            await pool.lease(SandboxSpec(workdir="/dev/null/below"))

    async def test_a_lost_creation_reply_leaves_nothing(self, pool, cloud, monkeypatch):
        boot = cloud.boot

        async def boot_in_silence(*arguments):
            await boot(*arguments)
            await asyncio.Event().wait()

        await (await pool.lease()).release()
        monkeypatch.setattr(cloud, "boot", boot_in_silence)
        asking = pool._backend.asking
        monkeypatch.setattr(
            pool._backend, "asking", lambda seconds=60, **_: asking(2 if seconds > 60 else 60)
        )
        with pytest.raises(SandboxError, match="no answer in 2 s"):
            await pool.lease()

    @pytest.mark.parametrize("value", [None, "a-wrong-secret"])
    async def test_bad_credentials_name_the_fix_and_stay_secret(self, settings, monkeypatch, value):
        monkeypatch.delenv(self.credential)
        if value:
            monkeypatch.setenv(self.credential, value)
        self.forget_client(monkeypatch)
        with pytest.raises(SandboxError, match=f"needs .*{self.credential}") as refusal:
            async with running_pool(settings):
                pass
        assert "a-wrong-secret" not in "".join(traceback.format_exception(refusal.value))

    async def test_a_missing_sdk_names_its_extra(self, settings, monkeypatch):
        backend = settings["backend"]
        monkeypatch.delitem(sys.modules, f"sandboxes.backends.{backend}", raising=False)
        monkeypatch.setitem(sys.modules, self.package, None)
        with pytest.raises(SandboxError, match=rf"pip install .*\[{backend.replace('_', '-')}\]"):
            async with running_pool(settings):
                pass

    async def test_endless_output_waits_for_its_reader(self, pool):
        box = await pool._backend.start(pool.config.resolve(SandboxSpec()))
        channel = await box.connect("read; head -c 3M /dev/zero; touch /finished")
        await channel.write(b"\n")
        other = await box.connect("read; sleep 1; echo /fin*")
        await other.write(b"\n")
        assert await other.read() == b"/fin*\n"
        await box.destroy()

    async def test_writing_to_the_relay_costs_one_command(self, sandbox):
        relay = "$(cut -d ' ' -f 4 /proc/$PPID/stat)"
        result = await sandbox.run(f"printf 99999999 >/proc/{relay}/fd/1; sleep 60", timeout=60)
        assert result.exit_code == 137, result
        assert await output_of(sandbox, "echo alive") == "alive\n"


class Builds:
    """For a vendor that pulls images and builds Dockerfiles."""

    async def test_an_image_is_pulled_once(self, settings, cloud, monkeypatch):
        image = f"example/{secrets.token_hex(4)}:1"
        monkeypatch.setenv(f"TERMINAL_{settings['backend'].upper()}_IMAGE", image)
        async with running_pool(settings) as pool:
            await asyncio.gather(pool.lease(), pool.lease())
        assert cloud.builds == [image]

    async def test_a_dockerfile_is_built_once_for_each_content(self, settings, cloud):
        dockerfile = "FROM example\nCOPY sub/note /note"
        for note in (b"a", b"b", b"a"):
            async with running_pool(settings) as pool:
                await pool.lease(
                    SandboxSpec(dockerfile=dockerfile, build_context={"sub/note": note})
                )
        assert [files["sub/note"] for files in cloud.builds] == [b"a", b"b"]
        assert cloud.builds[0]["Dockerfile"] == dockerfile.encode()

    async def test_a_failed_build_says_why_each_time(self, pool):
        for _ in range(2):
            with pytest.raises(SandboxError, match=f"{BROKEN_BUILD} failed"):
                await pool.lease(SandboxSpec(dockerfile=f"FROM example\n{BROKEN_BUILD}"))
