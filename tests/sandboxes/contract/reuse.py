import asyncio
import platform

import pytest

from sandboxes import reset
from sandboxes.interface import SandboxError, SandboxSpec
from tests.sandboxes.contract.fixtures import Fixtures, Sleeper, eventually, output_of, running_pool

# What an episode can see, found in other ways than the reset's own fingerprint.
SURVEY = r"""
find / /dev /dev/shm /dev/mqueue /tmp /var/tmp /run /workspace -xdev \
  \( -path /usr -o -path /var/lib -o -path /run/pipes \) -prune -o -printf '%p %y %m %U %G %l\n' |
  sort -u
sed 's/rollout-[0-9a-f]*//' /etc/hosts  # podman lists the container's name.
cat /etc/passwd /proc/self/{limits,oom_score_adj} /proc/net/snmp
for name in /proc/[0-9]*/comm; do cat $name; done
ipcs; nice; umask; pwd; taskset -p $$ | cut -d: -f2
export -p; declare -F; alias; trap; set +o
ls -ld /tmp | cut -c1-11; chrt -p $$ | cut -d: -f2
"""
SETXATTR = {"x86_64": 188, "aarch64": 5}[platform.machine()]
DEFAULT_ACL = "0200000001000700ffffffff04000000ffffffff20000000ffffffff"
UNDONE = {
    "files": "mkdir -p a/b '/tmp/[x]*'; touch a/b/.c /dev/shm/d $'/tmp/e\\nf\\xff'; ln -s /usr g",
    "a pipe": "mkfifo /tmp/p",
    "the shell": "export A=1; f() { :; }; alias l=ls; umask 0; ulimit -n 99; set -f; cd /tmp",
    "an ended shell": "export A=1; exit 3",
    "a writing daemon": "(setsid bash -c 'while :; do echo x; : >/tmp/$RANDOM; sleep .01; done' &)",
    "a forking daemon": "hop() { hop & }; hop",
    "a forking daemon under nohup": "trap '' HUP; hop() { hop & }; hop",
    "a stopped supervisor": "kill -STOP $PPID",
    "a message queue": ": >/dev/mqueue/q",
}
NOTICED = {
    "a folder's mode": "chmod 700 /tmp",
    "an attribute": f"""perl -e '@a = ("/tmp", "system.posix_acl_default", pack "H*", shift);
        exit syscall({SETXATTR}, @a, 28, 0)' {DEFAULT_ACL}""",
    "shared memory": "ipcmk -M 4096",
    "a semaphore": "ipcmk -S 1",
    "a System V queue": "ipcmk -Q",
    "the core dump filter": "echo 0 >/proc/$PPID/coredump_filter",
    "a closed connection": "(exec 3<>/dev/tcp/127.0.0.1/9); :",
    "limits": "prlimit --nofile=99:99 --pid $PPID",
    "priority": "renice -n 19 $PPID",
    "scheduling": "chrt --batch -p 0 $PPID",
    "affinity": "taskset -p 1 $PPID",
    "the order of killing": "echo 999 >/proc/$PPID/oom_score_adj",
}


async def box_of(sandbox):
    """A namespace's number may come again, but not with the same start."""
    return await output_of(sandbox, "readlink /proc/self/ns/pid; cut -d' ' -f22 /proc/1/stat")


class Reuse(Fixtures):
    """For a back end whose `settings` ask for reuse."""

    async def after(self, pool, command):
        """Whether the box came back. Either way, the next episode must see a new one's state."""
        lease = await pool.lease()
        new, box = await output_of(lease.sandbox, SURVEY), await box_of(lease.sandbox)
        assert (await lease.sandbox.run(command, timeout=60)).exit_code in (0, 3)
        await lease.release()
        sandbox = (await pool.lease()).sandbox
        assert await output_of(sandbox, SURVEY) == new
        return await box_of(sandbox) == box

    @pytest.mark.parametrize("trace", UNDONE)
    async def test_a_reset_undoes(self, pool, trace):
        assert await self.after(pool, UNDONE[trace])

    @pytest.mark.parametrize("trace", NOTICED)
    async def test_a_box_is_destroyed_for(self, pool, trace):
        assert not await self.after(pool, NOTICED[trace])

    async def test_a_listing_during_which_any_process_began_does_not_count(self, sandbox):
        control, supervisor = sandbox._control, sandbox._shell.supervisor
        await reset.clear(control, sandbox._as_new, supervisor)
        listing = f"supervisor={supervisor}; {reset._CLEAR}"
        assert await control.output(listing, 99) == b"empty"
        unseen_fork = 'kill() { (:); builtin kill "$@"; }'
        assert await control.output(f"{unseen_fork}; {listing}", 99) == b""

    async def test_the_old_lease_cannot_reach_the_next_episode(self, pool):
        lease, job, command = await pool.lease(), Sleeper(), Sleeper()
        old, box = lease.sandbox, await box_of(lease.sandbox)
        waiting = (await old.start_job(str(job))).wait()
        running = asyncio.create_task(old.run(str(command), timeout=60))
        await eventually(lambda: job.alive() and command.alive())
        await lease.release()
        assert job.gone() and command.gone()
        assert await box_of((await pool.lease()).sandbox) == box
        for call in (running, waiting, old.run(":", timeout=60), old.write_file("file", b"")):
            with pytest.raises(SandboxError, match="released"):
                await call

    async def test_a_tasks_files_and_set_up_do_not_reach_the_next(self, pool):
        spec = SandboxSpec(files={"given": "1"}, setup="echo 2 >made")
        for lease in [await pool.lease(spec, group="g") for _ in range(2)]:
            assert await output_of(lease.sandbox, "cat given made") == "12\n"
            await lease.release()
        for lease in [await pool.lease() for _ in range(2)]:
            assert await output_of(lease.sandbox, "ls") == ""

    async def test_a_reused_box_saves_and_takes_a_state(self, pool):
        await (await pool.lease()).release()
        lease = await pool.lease()
        await output_of(lease.sandbox, "mkdir a; echo 1 >a/b; echo 2 >/tmp/c; cd a; export D=3")
        state = await lease.sandbox.save(1 << 20, {})
        await lease.release()
        sandbox = (await pool.lease(state=state)).sandbox
        assert state and await output_of(sandbox, "cat b /tmp/c; echo $D") == "1\n2\n3\n"

    async def test_a_box_is_reset_only_so_often(self, pool, monkeypatch):
        monkeypatch.setattr(reset, "MOST_RESETS", 1)
        assert await self.after(pool, ":")
        await pool._leases.copy().pop().release()
        assert not pool._warm

    async def test_boxes_of_specs_that_never_return_do_not_pile_up(self, pool):
        for processes in (100, 101, 102):
            await (await pool.lease(SandboxSpec(processes=processes))).release()
        assert len(await pool._backend.inventory()) == 1

    async def test_without_a_fingerprint_it_warns_and_reuses_nothing(
        self, settings, monkeypatch, caplog
    ):
        monkeypatch.setattr(reset, "_TAR", "tar --unheard-of")
        reset.warn_of_no_fingerprint.cache_clear()
        async with running_pool(settings) as pool:
            assert not await self.after(pool, ":")
        assert caplog.text.count("lack GNU tar") == 1
