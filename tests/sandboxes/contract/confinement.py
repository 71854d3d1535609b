import os
import socket

import pytest

from sandboxes.interface import TIMED_OUT, SandboxSpec
from tests.sandboxes.contract.fixtures import Fixtures, output_of


async def own_process_namespace(sandbox):
    """Stops a test before it could read or signal the machine's processes."""
    namespace = await output_of(sandbox, "readlink /proc/self/ns/pid")
    assert namespace.strip() != os.readlink("/proc/self/ns/pid")
    return namespace


class Confinement(Fixtures):
    async def test_the_host_is_out_of_sight(self, pool, tmp_path, monkeypatch):
        monkeypatch.setenv("ROLLOUT_TEST_SECRET", "s3cret")
        secret = tmp_path / "secret"
        secret.write_text("s3cret")
        sandbox = (await pool.lease()).sandbox
        await own_process_namespace(sandbox)
        seen = await sandbox.run("env; cat /proc/[0-9]*/{environ,cmdline}", timeout=60)
        assert "PATH=" in seen.output
        assert "s3cret" not in seen.output and "pytest" not in seen.output
        await output_of(sandbox, f"[[ ! -e {__file__} && ! -e /etc/ssh && ! -e /etc/pip.conf ]]")

        await output_of(sandbox, f"ln -s {secret} link; ln -s /proc/1/root{secret} detour")
        for path in ("link", "detour", str(secret), f"../../..{secret}"):
            with pytest.raises(OSError):
                await sandbox.read_file(path, size=9)
        await output_of(sandbox, f"mkdir -p {tmp_path}")
        await sandbox.write_file("link", b"changed")
        assert secret.read_text() == "s3cret"

    async def test_episodes_cannot_see_each_other(self, pool, sandbox):
        await output_of(sandbox, "touch {.,/tmp,/dev/shm,~}/mine; sleep 60 &")
        other = (await pool.lease()).sandbox
        assert await output_of(other, "find . /tmp /dev/shm ~ -name mine") == ""
        assert "sleep" not in await output_of(other, "cat /proc/[0-9]*/comm || true")

    async def test_there_is_no_network(self, sandbox):
        with socket.create_server(("127.0.0.1", 0)) as server:
            result = await sandbox.run(
                f": </dev/tcp/127.0.0.1/{server.getsockname()[1]}", timeout=60
            )
        assert "refused" in result.output
        routes = await output_of(sandbox, "cat /proc/net/route")
        assert len(routes.splitlines()) <= 1

    async def test_killing_every_process_costs_one_command(self, sandbox):
        namespace = await own_process_namespace(sandbox)
        await sandbox.write_file("kept", namespace.encode())
        job = await sandbox.start_job("sleep 60")
        assert (await sandbox.run("kill -9 -1 1 $$", timeout=60)).exit_code == 137
        assert await job.wait() == 137
        assert await sandbox.read_file("kept", size=99) == namespace.encode()
        assert await output_of(sandbox, "cat kept") == namespace

    async def test_filling_the_memory_costs_one_command(self, pool):
        sandbox = (await pool.lease(SandboxSpec(memory_mb=64))).sandbox
        hog = "dd if=/dev/zero of=/dev/null count=1 bs="
        assert (await sandbox.run(f"{hog}200M", timeout=60)).exit_code not in (0, TIMED_OUT)
        await output_of(sandbox, f"{hog}8M")
        in_shell = await sandbox.run("printf -v text %200000000s", timeout=60)
        assert in_shell.exit_code not in (0, TIMED_OUT)
        assert await output_of(sandbox, "echo alive") == "alive\n"

    async def test_filling_the_disk_costs_one_command(self, pool):
        sandbox = (await pool.lease(SandboxSpec(disk_mb=4, files={"kept": "x"}))).sandbox
        assert (await sandbox.run("head -c 20M /dev/zero >big", timeout=60)).exit_code
        assert int(await output_of(sandbox, "wc -c <big")) <= 4 << 20
        for size in (9000, 900_000):
            with pytest.raises(OSError):
                await sandbox.write_file("big", b"x" * size, append=True)
        assert await sandbox.read_file("kept", size=9) == b"x"
        await output_of(sandbox, "rm big")
        await sandbox.write_file("big", b"fits")

    async def test_filling_the_process_table_costs_one_command(self, pool):
        sandbox = (await pool.lease(SandboxSpec(processes=24, files={"kept": "x"}))).sandbox
        result = await sandbox.run("for n in {1..60}; do sleep 60 & done; echo all", timeout=2)
        assert result.exit_code == TIMED_OUT and "fork" in result.output
        assert await sandbox.read_file("kept", size=9) == b"x"
        # A fork bomb that stops by itself at 63 processes.
        bomb = "f() { (($1)) && { f $(($1 - 1)) & f $(($1 - 1)) & }; sleep 60; }; f 5"
        assert (await sandbox.run(bomb, timeout=1)).exit_code == TIMED_OUT
        assert "sleep" not in await output_of(sandbox, "cat /proc/[0-9]*/comm || true")
