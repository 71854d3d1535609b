import pytest

from tests.sandboxes.contract.fixtures import Fixtures, Sleeper, eventually, output_of


class Jobs(Fixtures):
    async def test_a_job_starts_from_the_shell_and_outlives_it(self, sandbox):
        await output_of(sandbox, "mkdir -p a/b; cd a; export NAME='x y'")
        command = 'printf "$$ $NAME ${PWD##*/}? "; od -An -tx1; echo bad >&2; exit 4'
        job = await sandbox.start_job(command, workdir="b")
        await eventually(lambda: job.output == f"{job.pid} x y b? ")
        await sandbox.run("exit", timeout=60)
        assert job.exit_code is None
        await job.write(b"\0\xff\n")
        await job.write(b"\\c")
        await job.close_stdin()
        assert await job.wait() == job.exit_code == 4
        assert job.output.endswith(" 00 ff 0a 5c 63\nbad\n")
        with pytest.raises(BrokenPipeError):
            await job.write(b"late")

    async def test_a_channel_carries_every_byte_both_ways_and_then_ends(self, sandbox):
        data, heard = bytes(range(256)) * 100, b""
        channel = await sandbox.open_channel(f"echo noise >&2; pwd; head -c {len(data)}")
        await channel.write(data)
        while piece := await channel.read():
            heard += piece
        assert heard == f"{sandbox.workdir}\n".encode() + data
        with pytest.raises(OSError, match="NUL"):
            await sandbox.open_channel("\0")

    async def test_a_job_keeps_its_newest_output(self, sandbox):
        job = await sandbox.start_job("seq 200000", output_limit=14)
        assert await job.wait() == 0
        assert job.output == "199999\n200000\n"

    async def test_a_job_can_have_a_terminal(self, sandbox):
        job = await sandbox.start_job("[[ -t 0 && -t 1 ]] && read a && echo got $a", pty=True)
        await job.write(b"word\n")
        assert await job.wait() == 0
        assert "got word" in job.output
        assert await (await sandbox.start_job("[[ -t 1 ]]")).wait() == 1

    @pytest.mark.parametrize("pty", [False, True])
    async def test_killing_a_job_ends_its_children(self, sandbox, pty):
        child, other = Sleeper(), Sleeper()
        await sandbox.start_job(str(other))
        job = await sandbox.start_job(f"trap '' TERM HUP; {child} & wait", pty=pty)
        await eventually(child.alive)
        await job.kill()
        assert await job.wait() == 137
        await eventually(child.gone)
        assert other.alive()

    async def test_many_jobs_run_at_once(self, sandbox):
        jobs = [await sandbox.start_job(f"read word; echo {n} $word") for n in range(10)]
        for job in jobs:
            await job.write(b"go\n")
        assert [await job.wait() for job in jobs] == [0] * 10
        assert [job.output for job in jobs] == [f"{n} go\n" for n in range(10)]
