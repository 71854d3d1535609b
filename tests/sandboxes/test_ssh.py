import asyncio
from pathlib import Path

import psutil
import pytest

from sandboxes.interface import SandboxError, SandboxSpec
from tests.sandboxes.contract import Confinement, Contract
from tests.sandboxes.contract.fixtures import Sleeper, eventually, output_of, running_pool
from tests.sandboxes.owner_process import owner
from tests.sandboxes.servers import sshd


@pytest.fixture
def settings(ssh_settings):
    return ssh_settings


class TestSsh(Contract, Confinement):
    pass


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


async def test_a_lost_connection_is_not_the_policys_fault():
    with sshd() as (settings, server):
        async with running_pool(settings) as pool:
            sandbox, sleeper = (await pool.lease(SandboxSpec())).sandbox, Sleeper()
            running = asyncio.create_task(output_of(sandbox, str(sleeper)))
            await eventually(sleeper.alive)
            for connection in psutil.Process(server.pid).children():
                connection.kill()
            with pytest.raises(SandboxError, match="connection was lost"):
                await running
            await eventually(lambda: sleeper.gone() and not traces(settings))


@pytest.mark.parametrize(
    ("setting", "fix"), [("known_hosts", "not a known one"), ("key", "could not log in")]
)
async def test_a_failed_login_names_the_fix(settings, tmp_path, setting, fix):
    (tmp_path / "empty").touch()
    with pytest.raises(SandboxError, match=fix):
        async with running_pool(settings, ssh=settings["ssh"] | {setting: str(tmp_path / "empty")}):
            pass
