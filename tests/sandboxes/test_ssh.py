import asyncio
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from sandboxes.interface import SandboxError
from sandboxes.jail import folder_name, owner_of
from tests.sandboxes.contract import Confinement, Contract
from tests.sandboxes.contract.fixtures import Sleeper, eventually, output_of, running_pool
from tests.sandboxes.owner_process import owner


@pytest.fixture
def settings(ssh_settings):
    return ssh_settings


class TestSsh(Contract, Confinement):
    snapshots = True

    async def test_unenforced_limits_are_reported(self, pool):
        assert "In ssh sandboxes, cpus is not enforced" in pool.notices


def traces(settings):
    """The sandboxes' folders on the remote host, and the processes that name them."""
    folder = settings["ssh"]["folder"]
    lines = (" ".join(p.info["cmdline"] or ()) for p in psutil.process_iter(["cmdline"]))
    return [*Path(folder).iterdir(), *(line for line in lines if f"{folder}/" in line)]


@pytest.mark.parametrize("isolate", [True, False])
async def test_the_host_clears_up_after_a_killed_owner(settings, isolate):
    daemon = Sleeper()
    with owner(settings | {"isolate": isolate}, f"(setsid {daemon} &>/dev/null &)") as (process, _):
        await eventually(daemon.alive)
        assert traces(settings)
        process.kill()
    await eventually(lambda: daemon.gone() and not traces(settings))


async def test_a_lost_connection_is_not_the_policys_fault(settings):
    server = psutil.Process(int(Path(settings["ssh"]["key"]).with_name("pid").read_text()))
    async with running_pool(settings) as pool:
        sandbox, sleeper = (await pool.lease()).sandbox, Sleeper()
        running = asyncio.create_task(output_of(sandbox, str(sleeper)))
        await eventually(sleeper.alive)
        for connection in server.children():
            with suppress(psutil.NoSuchProcess):
                connection.kill()
        with pytest.raises(SandboxError, match="connection was lost"):
            await running
        await eventually(lambda: sleeper.gone() and not traces(settings))


async def test_folders_are_reaped_only_once_their_run_is_dead(settings):
    """As after a fault of the remote host, which otherwise clears up by itself."""
    with owner(settings, "true") as (process, _):
        [in_use] = Path(settings["ssh"]["folder"]).iterdir()
        stranded = in_use.with_name(folder_name(owner_of(in_use.name)))
        stranded.mkdir()
        async with running_pool(settings):
            assert in_use.exists() and stranded.exists()
        process.kill()
    async with running_pool(settings):
        await eventually(lambda: not traces(settings))


async def test_a_missing_sdk_names_the_install_command(settings, monkeypatch):
    monkeypatch.setitem(sys.modules, "asyncssh", None)
    monkeypatch.delitem(sys.modules, "sandboxes.backends.ssh", raising=False)
    with pytest.raises(SandboxError, match=r"needs asyncssh.*pip install .*\[ssh\]"):
        async with running_pool(settings):
            pass


@pytest.mark.parametrize(
    ("setting", "fix"), [("known_hosts", "not a known one"), ("key", "could not log in")]
)
async def test_a_failed_login_names_the_fix(settings, tmp_path, setting, fix):
    (tmp_path / "empty").touch()
    with pytest.raises(SandboxError, match=fix):
        async with running_pool(settings, ssh=settings["ssh"] | {setting: str(tmp_path / "empty")}):
            pass
