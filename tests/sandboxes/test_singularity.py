import json
import os
import sys
from pathlib import Path

import pytest

from sandboxes.interface import SandboxError, SandboxSpec
from tests.sandboxes.contract import Confinement, Contract
from tests.sandboxes.contract.fixtures import output_of, running_pool
from tests.sandboxes.owner_process import owner
from tests.sandboxes.stand_ins import apptainer


class Host:
    """A folder on PATH that holds the stand-in."""

    def __init__(self, folder):
        self.folder = folder
        self.program = folder / "apptainer"
        self.program.write_text(f"#!{sys.executable} -IS\n{Path(apptainer.__file__).read_text()}")
        self.program.chmod(0o755)
        self.refuse()

    def refuse(self, *options):
        (self.folder / "refused").write_text(" ".join(options))

    def calls(self, function):
        calls = map(json.loads, (self.folder / "calls").read_text().splitlines())
        return [call for call in calls if call["function"] == function]


@pytest.fixture
def host(tmp_path_factory, monkeypatch):
    host = Host(tmp_path_factory.mktemp("host"))
    monkeypatch.setenv("PATH", f"{host.folder}:{os.environ['PATH']}")
    monkeypatch.setenv("TERMINAL_SANDBOX_DIR", str(host.folder / "sandboxes"))
    monkeypatch.setenv("TERMINAL_SINGULARITY_IMAGE", "example:1")
    return host


@pytest.fixture
def settings(host):
    return {"backend": "singularity"}


class TestSingularity(Contract, Confinement):
    async def test_filling_the_process_table_costs_one_command(self, pool, host):
        """The stand-in makes no cgroup, so this checks what it is asked for."""
        await pool.lease(SandboxSpec(cpus=0.5, processes=24, memory_mb=99, disk_mb=77))
        call = host.calls("exec")[-1]
        assert (call["cpus"], call["pids_limit"]) == ("0.5", "24")
        assert (call["memory"], call["memory_swap"]) == ("99m", "99m")
        assert host.calls("overlay")[-1]["size"] == "77"
        assert "enforced" not in pool.notices

    async def test_images_are_files_names_or_addresses(self, pool, host, tmp_path):
        (tmp_path / "own.sif").write_text("own")
        expected = {None: "example:1", "oras://a/b": "a/b", str(tmp_path / "own.sif"): "own"}
        for image, content in expected.items():
            sandbox = (await pool.lease(SandboxSpec(image=image))).sandbox
            assert await output_of(sandbox, "cat /image") == content
        assert [c["source"] for c in host.calls("build")] == ["docker://example:1", "oras://a/b"]
        with pytest.raises(SandboxError, match="no image file at"):
            await pool.lease(SandboxSpec(image=str(tmp_path / "missing.sif")))

    async def test_a_failed_build_says_why_and_leaves_nothing(self, pool, host):
        before = set(host.folder.rglob("*"))
        with pytest.raises(SandboxError, match=r"could not build.*RUN false failed"):
            await pool.lease(SandboxSpec(dockerfile="FROM example\nRUN false"))
        assert set(host.folder.rglob("*")) == before

    async def test_a_build_context_stays_in_its_folder(self, pool, tmp_path):
        for name in (f"{tmp_path}/escaped", f"../../../../..{tmp_path}/escaped"):
            with pytest.raises(SandboxError, match="lies outside"):
                await pool.lease(SandboxSpec(dockerfile="FROM a", build_context={name: b""}))
        assert not (tmp_path / "escaped").exists()


async def test_a_dockerfile_is_built_once_for_each_content(settings, host):
    for note in (b"a", b"b", b"a"):
        async with running_pool(settings) as pool:
            spec = SandboxSpec(dockerfile="FROM example", build_context={"note": note})
            assert await output_of((await pool.lease(spec)).sandbox, "cat /image") == "FROM example"
    schemes = [call["source"].partition(":")[0] for call in host.calls("build")]
    assert schemes == ["docker", "buildkit", "buildkit"]


async def test_limits_that_the_host_refuses_are_reported(settings, host):
    host.refuse("--cpus", "--memory")
    async with running_pool(settings) as pool:
        assert "cpus is not enforced; memory_mb holds for each process" in pool.notices
        assert "processes" not in pool.notices
        assert await output_of((await pool.lease()).sandbox, "ulimit -d") == f"{512 << 10}\n"
    assert host.calls("exec")[-1]["pids_limit"] == "128"


async def test_a_proxys_password_stays_on_the_host(settings, monkeypatch):
    monkeypatch.setenv("https_proxy", "http://me:s3cret@127.0.0.1:1")
    async with running_pool(settings) as pool:
        assert "s3cret" not in await output_of((await pool.lease()).sandbox, "env")


async def test_orphans_are_reaped_only_once_their_run_is_dead(settings, host):
    with owner(settings, "true") as (process, _):
        async with running_pool(settings):
            assert len(list(host.folder.rglob("overlay.img"))) == 1
        process.kill()
    async with running_pool(settings) as pool:
        assert "Removed 1 " in pool.notices
        assert not list(host.folder.rglob("overlay.img"))


async def test_a_host_that_cannot_run_it_names_the_fix(settings, host):
    async def refusal(**singularity):
        with pytest.raises(SandboxError) as error:
            async with running_pool(settings, singularity=singularity):
                pass
        return str(error.value)

    assert "Install Apptainer" in await refusal(program=str(host.folder / "none"))
    assert "colon or a comma" in await refusal(folder=str(host.folder / "a:b"))
    host.refuse("--overlay")
    assert "cannot honour --overlay\nIt needs user namespaces" in await refusal()
