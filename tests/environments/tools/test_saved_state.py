import asyncio
import json
from contextlib import asynccontextmanager, nullcontext

import pytest

from environments.episode.workspace import ToolRequest
from environments.tools import SandboxWorkspace
from environments.tools.registry import built_in
from sandboxes.config import SandboxConfig
from sandboxes.interface import BadState, SandboxError, SandboxSpec
from tests.sandboxes.contract.fixtures import running_pool
from tests.sandboxes.owner_process import owner
from tests.sandboxes.servers import IMAGE, dockerd

LIMIT = 8 << 20
PLAIN = SandboxSpec()

WORK = r"""
mkdir -p a/empty 'sp ace' locked /tmp/t ~/.config && echo text >a/file && ln a/file /tmp/t/hard
ln -s ../nowhere a/dangling; ln -s /etc absolute; mkfifo pipe; truncate -s 100M sparse
for name in $'new\nline' $'\xff\xfe' $'/tmp/\xe9t\xe9' é ./-T '*' 'back\n' '$(x)' '@' ']' \
  "$(printf %0200d 0)"; do echo "$name" >"$name"; done
mkdir $'d\x80'; echo inner >$'d\x80/f\x81'; head -c 300000 /dev/urandom >random
echo shared >/dev/shm/.segment; echo in >locked/in; chmod 500 locked; chmod 4751 a/file
touch -d '2001-02-03 04:05:06.789' a/file a/empty; touch -h -d 1999-01-01 a/dangling
rm /etc/group /sbin seed; echo more >>/etc/passwd; echo changed >made
cd a; pushd -n /tmp; export EXPORTED=$'two\nlines \xff "$x'; unset HOME; PATH=$PATH:/mine
plain='a b'; list=(1 $'x\ny' '"'); declare -A map=(['k "']=v); declare -ir fixed=3
shopt -s extglob expand_aliases; alias hello='echo hi'; umask 027; set -uo pipefail
trap 'echo bye' USR1
greet() { case $1 in +(a)) cat <<END
hi $1
END
esac; }; export -f greet
"""
IMAGE_WORK = r"""
rm -r /usr/share/doc /etc/skel /var/log /etc/issue; echo file >/etc/skel; mkdir /var/log /etc/issue
echo new >/var/log/new; mv /etc/apt /opt/moved; chmod 700 /usr/games; chown 12:34 /etc/motd
ln /etc/debian_version /opt/link; touch -r /etc/shells /opt/time; printf X 1<>/etc/shells
touch -r /opt/time /etc/shells; mkdir /etc/default
rm -r /workspace/tree; ln -s /opt/moved /workspace/tree
"""
LOOK = r"""
(roots=(/workspace /tmp /home /root /etc /opt /var /sbin /usr/games /dev/shm/.s*)
skip=(-regex '/etc/\(hosts\|hostname\|resolv.conf\|mtab\|alternatives\|java.*\)' -prune -o)
find "${roots[@]}" "${skip[@]}" -type d -printf '%p %m %U\n' -o -printf '%p %y %m %U:%G %n %s %l\n'
find /workspace /tmp /etc/passwd /opt /var -printf '%p %T@\n'
find "${roots[@]}" "${skip[@]}" -type f -size -1000k -exec md5sum {} +
ls -d /usr/share/doc) 2>&1 | LC_ALL=C sort | cat -v
pwd; dirs; env | sort | cat -v; declare -p plain list map fixed; greet aa; hello; umask; trap
echo $SHELLOPTS $BASHOPTS; bash -c 'greet a'; echo ${OLDPWD-}
"""


@pytest.fixture(params=["local", "docker"])
def settings(request):
    return request.getfixturevalue("docker_settings") if request.param == "docker" else {}


@asynccontextmanager
async def opened(settings, spec=PLAIN, state=None):
    async with running_pool(settings) as pool:
        yield SandboxWorkspace(await pool.lease(spec, state=state))


async def use(workspace, tool, **arguments):
    (outcome,) = await workspace.call_tools([ToolRequest(tool, arguments, trusted=True)])
    return json.loads(outcome.result)


async def run(workspace, command):
    return (await use(workspace, "terminal", command=command))["output"]


async def look(workspace):
    await run(workspace, f"{{ {LOOK} }} >/dev/shm/look 2>&1")
    seen = await workspace.read_bytes("/dev/shm/look", 0, LIMIT)
    await run(workspace, "rm /dev/shm/look")
    return seen.decode().splitlines()


async def test_a_restored_sandbox_is_the_saved_one(settings):
    setup = "date +%N >set-up; echo first >made; mkdir -p tree/apt.conf.d; rm -rf /etc/default"
    spec = SandboxSpec(files={"seed": ""}, setup=setup)
    async with running_pool(settings) as pool:
        await pool.lease(spec, group="g")
        first = SandboxWorkspace(await pool.lease(spec, group="g"))  # From the group's snapshot.
        await run(first, WORK)
        if settings:
            await run(first, IMAGE_WORK)
        expected = await look(first)
        state = await first.save(LIMIT)
        assert await look(first) == expected
    assert {"hi aa", "hi", "0027", "/workspace/a", "/tmp/t/hard f 4751"} <= {
        line[:18] for line in expected
    }
    assert json.loads(state.partition(b"\n")[0])["format"] == 1
    assert len(state) < 1 << 20
    for _ in range(2):  # A restored sandbox can be saved in its turn.
        async with opened(settings, spec, state) as restored:
            assert await look(restored) == expected
            state = await restored.save(LIMIT)
            await run(restored, "exit")
            assert await run(restored, "pwd; echo ${EXPORTED:0:3}") == "/workspace/a\ntwo"


async def test_a_state_outlives_its_pools_process_and_its_engine(settings, tmp_path):
    file = tmp_path / "state"
    with owner(settings, "cd /tmp; echo work >file; note=kept", str(file)) as (process, _):
        process.kill()
    async with running_pool(settings):
        pass  # Removes what the dead pool left.
    with dockerd() if settings else nullcontext({}) as elsewhere:
        async with opened(elsewhere, SandboxSpec(setup="false"), file.read_bytes()) as restored:
            assert await run(restored, "echo $note $(<file)") == "kept work"


async def test_what_cannot_be_exact_is_not_saved_and_does_no_harm(settings):
    stop = "kill $(</tmp/pid); while [[ -e /proc/$(</tmp/pid) ]]; do sleep 0.01; done"
    obstacles = {
        "sleep 60 & echo $! >/tmp/pid": stop,
        "(setsid nohup sleep 60 &>/dev/null & echo $! >/tmp/pid)": stop,
        "head -c 9M /dev/urandom >big": "rm big",
        "exec 3>log": "exec 3>&-",
        "mkdir gone; cd gone; rmdir ../gone": "cd /workspace",
    }
    if settings:
        obstacles["hosts=$(</etc/hosts); echo 10.0.0.1 db >>/etc/hosts"] = (
            'echo "$hosts" >/etc/hosts'
        )
        obstacles["echo >/dev/stray"] = "rm /dev/stray"
    else:
        obstacles["touch secret; chmod 0 secret"] = "rm -f secret"
    async with opened(settings) as workspace:
        await run(workspace, "kept=yes")
        for obstacle, remedy in obstacles.items():
            await run(workspace, obstacle)
            assert await workspace.save(LIMIT) is None, obstacle
            assert await run(workspace, f"{{ {remedy}; }} &>/dev/null; echo $kept") == "yes"
            assert await workspace.save(LIMIT), remedy
        assert await workspace.save(100) is None


async def test_the_limit_is_on_the_whole_state(workspace):
    size = len(await workspace.save(LIMIT))
    assert await workspace.save(size)
    assert await workspace.save(size - 1) is None


async def test_a_server_from_the_set_up_is_not_saved(pool):
    workspace = SandboxWorkspace(await pool.lease(SandboxSpec(setup="sleep 60 &")))
    await run(workspace, "true")
    assert await workspace.save(LIMIT) is None


async def test_jobs_are_saved_once_they_have_ended(pool, workspace, call):
    await call("terminal", command="read; echo bye; exit 3", background=True)
    assert await workspace.save(LIMIT) is None
    await call("process", action="submit", session_id="proc_1")
    ended = await call("process", action="wait", session_id="proc_1")
    restored = SandboxWorkspace(await pool.lease(state=await workspace.save(LIMIT)))
    assert await use(restored, "process", action="wait", session_id="proc_1") == ended
    assert ended["output"] == "bye\n"
    started = await use(restored, "terminal", command="true", background=True)
    assert started["session_id"] == "proc_2"


async def test_an_open_resource_is_not_saved(workspace, call):
    @built_in()
    async def connect(episode):
        """Opens something."""
        await episode.resources.get(nullcontext)
        return {}

    assert await call("connect") == {}
    assert await workspace.save(LIMIT) is None


async def test_a_shell_that_has_just_ended_is_saved(pool, workspace):
    await run(workspace, "cd /tmp; export KEPT=yes")
    await run(workspace, "exit")
    restored = SandboxWorkspace(await pool.lease(state=await workspace.save(LIMIT)))
    assert await run(restored, "echo $PWD $KEPT") == "/tmp yes"


async def test_a_cancelled_save_does_no_harm(workspace):
    await run(workspace, "kept=yes")
    for steps in range(1, 40, 2):
        saving = asyncio.create_task(workspace.save(LIMIT))
        for _ in range(steps):
            await asyncio.sleep(0.0001)
        saving.cancel()
        await asyncio.wait([saving])
        assert await run(workspace, "echo $kept") == "yes"
    await workspace.close()
    with pytest.raises(SandboxError):
        await workspace.save(LIMIT)


async def test_a_bad_state_names_its_fault(pool, workspace):
    state = await workspace.save(LIMIT)
    faults = [
        (b"", "not a sandbox's"),
        (b"[]\n", "not a sandbox's"),
        (state[:-512], "damaged"),
        (state.replace(b"umask", b"uMask"), "damaged"),
        (state.replace(b'"format": 1', b'"format": 2'), "format 2"),
    ]
    for bad, message in faults:
        with pytest.raises(BadState, match=message):
            await pool.lease(state=bad)
    with pytest.raises(BadState, match="at /workspace, not in a local sandbox at /app"):
        await pool.lease(SandboxSpec(workdir="/app"), state=state)


async def test_files_that_do_not_fit_are_a_bad_state(pool, workspace):
    await run(workspace, "head -c 3M /dev/urandom >big")
    with pytest.raises(BadState, match="could not be unpacked"):
        await pool.lease(SandboxSpec(disk_mb=1), state=await workspace.save(LIMIT))


async def test_unisolated_sandboxes_are_not_saved():
    assert SandboxConfig().saves_state and not SandboxConfig(isolate=False).saves_state
    async with opened({"isolate": False}) as workspace:
        assert await workspace.save(LIMIT) is None


async def test_an_images_own_user_is_saved_without_forwarded_variables(
    docker_settings, monkeypatch
):
    settings = docker_settings | {"docker": docker_settings["docker"] | {"forward_env": ["KEY"]}}
    odd_name = r"touch /tmp/$(printf '\377') && chown nobody /tmp/*"
    spec = SandboxSpec(dockerfile=f"FROM {IMAGE}\nRUN {odd_name}\nUSER nobody")
    monkeypatch.setenv("KEY", "s3cret")
    async with opened(settings, spec) as workspace:
        await run(workspace, "rm /tmp/*; echo mine >/tmp/file")
        state = await workspace.save(LIMIT)
    assert b"s3cret" not in state
    monkeypatch.setenv("KEY", "other")
    async with opened(settings, spec, state) as restored:
        assert (
            await run(restored, "echo $KEY $(</tmp/file) $(id -un) /tmp/*")
            == "other mine nobody /tmp/file"
        )


async def test_volumes_are_not_saved(docker_settings, tmp_path):
    shares = docker_settings["docker"] | {"volumes": [f"{tmp_path}:/shared"]}
    async with opened(docker_settings | {"docker": shares}) as workspace:
        assert await workspace.save(LIMIT) is None
