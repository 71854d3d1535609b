import asyncio
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.jail import NOBODY, folder_name
from tests.sandboxes.contract import Confinement, Contract
from tests.sandboxes.contract.fixtures import Sleeper, eventually, output_of, running_pool
from tests.sandboxes.owner_process import CHECKOUT, owner
from tests.sandboxes.servers import require, unavailable


@pytest.fixture
def folder():
    """Unlike tmp_path, it can be reached by every user."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o777)
        yield Path(name)


@pytest.fixture
def settings(folder):
    return {"backend": "local", "local": {"folder": str(folder)}}


class TestLocal(Contract, Confinement):
    snapshots = True
    soak_episodes = 50

    async def test_only_its_own_files_are_writable(self, sandbox):
        for path in ("/usr/planted", "/dev/planted", "/run/pipes/planted"):
            with pytest.raises(OSError, match="Read-only"):
                await sandbox.write_file(path, b"")
        assert await sandbox.write_file("/logs/verifier/reward.txt", b"1")

    @pytest.mark.parametrize("make", [": >", "mkdir", "ln -s kept", "ln kept"])
    async def test_empty_files_fill_every_writable_mount(self, pool, make):
        sandbox = (await pool.lease(SandboxSpec(disk_mb=1, files={"kept": "x"}))).sandbox
        mounts = "while read -r _ at _; do [[ -d $at && -w $at ]] && echo $at; done </proc/mounts"
        writable = (await sandbox.run(mounts, timeout=60)).output.split()
        assert sorted(set(writable) - {"/dev/pts"}) == ["/", "/dev/shm"]  # That takes no files.
        for mount in ("/dev/shm", "/workspace"):
            fill = f"cd {mount}; touch kept; for n in {{1..300}}; do {make} e$n || break; done"
            assert "No space left" in (await sandbox.run(fill, timeout=60)).output
        assert 200 < int(await output_of(sandbox, "echo $n")) <= 256
        with pytest.raises(OSError, match="No space left"):
            await sandbox.write_file("more", b"")
        assert await sandbox.read_file("kept", size=9) == b"x"
        assert await (await sandbox.start_job("rm -r e1")).wait() == 0
        await sandbox.write_file("more", b"fits")

    async def test_the_systems_python_works(self, sandbox):
        if not Path("/usr/bin/python3").exists():
            unavailable("the system has no python3")
        code = "import getpass, multiprocessing as m; m.Lock(); print(getpass.getuser(), 'é')"
        assert await output_of(sandbox, f'python3 -c "{code}"') == "sandbox é\n"

    async def test_commands_jobs_and_scripts_count_in_characters(self, sandbox):
        count = "word=é; echo ${#word} ${LC_ALL-unset}"
        job = await sandbox.start_job(count)
        await job.wait()
        script = await sandbox.run_script(count, timeout=60)
        assert {await output_of(sandbox, count), job.output, script.stdout.decode()} == {
            "1 unset\n"
        }

    async def test_a_task_can_have_the_network(self, pool):
        sandbox = (await pool.lease(SandboxSpec(network=True))).sandbox
        with socket.create_server(("127.0.0.1", 0)) as server:
            await output_of(sandbox, f"echo hi >/dev/tcp/localhost/{server.getsockname()[1]}")
            with server.accept()[0] as client:
                assert client.recv(9) == b"hi\n"

    async def test_an_image_is_refused(self, pool):
        with pytest.raises(SandboxError, match="sandbox=docker"):
            await pool.lease(SandboxSpec(image="debian"))

    async def test_unenforced_limits_are_reported(self, pool):
        assert "cpus is not enforced" in pool.notices
        assert "processes" not in pool.notices and "disk_mb" not in pool.notices

    async def test_it_never_runs_as_root(self, sandbox):
        assert await output_of(sandbox, "ulimit -u; id -un") == "128\nsandbox\n"
        [jail] = [child for child in psutil.Process().children() if child.name() == "bwrap"]
        users = {process.uids().real for process in jail.children(recursive=True)}
        assert users == {os.getuid() or NOBODY}

    async def test_a_kill_from_outside_is_not_the_policys_fault(self, sandbox):
        [jail] = [child for child in psutil.Process().children() if child.name() == "bwrap"]
        jail.kill()
        await eventually(lambda: jail.status() == psutil.STATUS_ZOMBIE)
        with pytest.raises(SandboxError, match="from outside"):
            await sandbox.run("sleep 30", timeout=60)

    async def test_a_sandbox_outlives_the_loops_threads(self, pool):
        threads = ThreadPoolExecutor()
        asyncio.get_running_loop().set_default_executor(threads)
        sandbox = (await pool.lease()).sandbox
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor())
        threads.shutdown()
        assert await output_of(sandbox, "echo alive") == "alive\n"

    async def test_a_sandbox_costs_five_descriptors_and_no_thread(self, pool):
        threads, descriptors = threading.active_count(), psutil.Process().num_fds()
        await asyncio.gather(*(pool.lease() for _ in range(20)))
        assert threading.active_count() <= threads
        assert psutil.Process().num_fds() <= descriptors + 5 * 20


@pytest.mark.parametrize("isolate", [True, False])
async def test_a_killed_owner_leaves_nothing(settings, folder, isolate):
    settings |= {"isolate": isolate}
    daemon = Sleeper()
    with owner(settings, f"(setsid {daemon} >/dev/null 2>&1 &)") as (process, _):
        await eventually(daemon.alive)
        family = psutil.Process(process.pid).children(recursive=True)
        async with running_pool(settings):
            assert len(list(folder.iterdir())) == 1, "a live run's sandbox was reaped"
        process.kill()
    await eventually(lambda: not any(map(is_running, family)) and daemon.gone())
    async with running_pool(settings):
        assert list(folder.iterdir()) == []


async def test_a_dead_owners_jail_that_is_stuck_in_its_start_is_reaped(settings, folder):
    label = "from sandboxes.owner import new_owner; print(new_owner(), end='')"
    dead = subprocess.check_output([sys.executable, "-c", label], cwd=CHECKOUT, text=True)
    command = [require("bwrap"), "--args", "0", "--ro-bind", folder / folder_name(dead), "/", "sh"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as stuck:
        async with running_pool(settings):
            assert stuck.wait(30) == -signal.SIGKILL


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_the_contract_holds_for_a_user_who_is_not_root(folder):
    """Runs TestLocal as that user, in a view of the machine where they can read Python."""
    view = [require("bwrap"), "--die-with-parent", "--dev-bind", "/", "/"]
    needed = sorted({Path(path).resolve() for path in (sys.base_prefix, sys.prefix, CHECKOUT)})
    parents = sorted({parent for path in needed for parent in path.parents})
    for parent in parents:
        view += ["--dir" if parent.stat().st_mode & 1 else "--tmpfs", parent]
    for path in needed:
        view += ["--ro-bind", path, path]
    user = ["setpriv", "--reuid=54321", "--regid=54321", "--clear-groups"]
    suite = [sys.executable, "-m", "pytest", "-q", "-pno:cacheprovider", f"{__file__}::TestLocal"]
    variables = {"PATH": os.defpath, "HOME": str(folder), "CI": "true"}
    result = subprocess.run(
        [*view, *user, *suite, f"--basetemp={folder}/tests"],
        env=variables,
        cwd=CHECKOUT,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr


async def test_root_is_told_when_its_sandboxes_cannot_run_as_nobody(settings, folder):
    require("bwrap")
    folder.chmod(0o700)
    async with running_pool(settings) as pool:
        assert "processes is not enforced" in pool.notices and "as root" in pool.notices
        status = await output_of((await pool.lease()).sandbox, "grep CapEff /proc/self/status")
        assert int(status.split()[1], 16) == 0


async def test_missing_bubblewrap_names_the_fix(settings, monkeypatch, tmp_path):
    (tmp_path / "grep").symlink_to(shutil.which("grep"))
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SandboxError, match=r"apt-get install bubblewrap.*isolate=false"):
        async with running_pool(settings):
            pass


async def test_where_unshare_is_refused_only_bytes_count(settings, folder, monkeypatch):
    (folder / "unshare").symlink_to(shutil.which("false"))
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    async with running_pool(settings) as pool:
        assert "disk_mb does not count empty files" in pool.notices
        assert "as root" not in pool.notices
        sandbox = (await pool.lease(SandboxSpec(disk_mb=1))).sandbox
        assert "No space left" in (await sandbox.run("head -c 2M /dev/zero >a", timeout=60)).output


async def test_unisolated_sandboxes_say_so_and_still_hide_variables(settings, folder, monkeypatch):
    monkeypatch.setenv("ROLLOUT_TEST_SECRET", "s3cret")
    async with running_pool(settings, isolate=False) as pool:
        assert "isolation is off" in pool.notices
        lease = await pool.lease(SandboxSpec(files={"a/file": "text"}))
        assert "s3cret" not in await output_of(lease.sandbox, "env; chmod 0 a")
        workdir = Path((await output_of(lease.sandbox, "pwd")).strip())
        assert workdir.is_relative_to(folder) and (workdir / "a").exists()
        await lease.release()
        assert list(folder.iterdir()) == []


async def test_a_volume_is_readable_and_stays_out_of_saved_states(folder):
    (folder / "tool").write_text("shared")
    async with running_pool({"local": {"volumes": [f"{folder}:/opt/x"]}}) as pool:
        sandbox = (await pool.lease(SandboxSpec())).sandbox
        assert (await sandbox.run("touch /opt/x/new", timeout=30)).exit_code == 1
        state = await sandbox.save(2**20, {})
        (folder / "tool").write_text("newer")
        restored = (await pool.lease(SandboxSpec(), state=state)).sandbox
        assert state and await restored.read_file("/opt/x/tool", size=9) == b"newer"


@pytest.mark.parametrize(
    ("volume", "isolate", "words"),
    [
        ("/no/such/folder", True, "cannot be shared: .*/no/such/folder"),
        ("/usr:relative", True, "as host:/path/inside"),
        ("/usr:/opt/x:rw", True, "as host:/path/inside"),
        ("/usr", False, "needs sandbox.isolate=true"),
    ],
)
async def test_a_volume_that_cannot_be_shared_is_refused(volume, isolate, words):
    with pytest.raises(SandboxError, match=words):
        async with running_pool({"local": {"volumes": [volume]}, "isolate": isolate}):
            pass
