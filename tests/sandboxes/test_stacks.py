"""Stacks on a real engine, whose host is a network namespace of the tests' own."""

import subprocess
import sys

import docker
import pytest

from sandboxes.backends import docker_images
from sandboxes.backends.docker_leftovers import inventory
from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.quota import QuotaOutlasted
from sandboxes.stack import MAIN, HealthCheck, Mount, Service, Stack
from tests.sandboxes.contract.fixtures import eventually, output_of, running_pool
from tests.sandboxes.owner_process import CHECKOUT
from tests.sandboxes.servers import IMAGE
from tests.sandboxes.stacks import GREETER, beside

SERVES = ["perl", "-e", GREETER]
LISTENS = HealthCheck(["bash", "-c", ": </dev/tcp/127.0.0.1/80"])


@pytest.fixture
def engine(docker_settings):
    with docker.APIClient(docker_settings["docker"]["host"], version="auto") as api:
        yield api


@pytest.fixture
def made(engine):
    """What this test's pools have on the engine."""
    before = inventory(engine)
    return lambda: inventory(engine).keys() - before.keys()


@pytest.fixture
async def pool(docker_settings):
    async with running_pool(docker_settings) as pool:
        yield pool


@pytest.mark.parametrize("network", [False, True])
async def test_only_a_sandbox_with_a_network_reaches_the_host(pool, engine, network):
    on_host = engine.create_container(IMAGE, SERVES, host_config={"NetworkMode": "host"})
    engine.start(on_host)
    try:
        spec = beside(SERVES, service={"health": LISTENS}, network=network)
        sandbox = (await pool.lease(spec)).sandbox
        assert await output_of(sandbox, "cat </dev/tcp/other/80") == "hello"
        [own] = engine.networks(filters={"label": "rollout-cluster.owner"})
        gateway = own["IPAM"]["Config"][0]["Subnet"].partition("/")[0].removesuffix("0") + "1"
        asked = await sandbox.run(f"cat </dev/tcp/{gateway}/80", timeout=30 if network else 1)
        assert (asked.output == "hello", own["Internal"]) == (network, not network)
        for container in engine.inspect_network(own["Id"])["Containers"]:
            limits = engine.inspect_container(container)["HostConfig"]
            assert (limits["Dns"] == ["127.0.0.1"], limits["Memory"]) == (not network, 512 << 20)
    finally:
        engine.remove_container(on_host, force=True)


async def test_podman_is_not_trusted_to_close_a_network(pool):
    pool._backend._is_podman = True
    with pytest.raises(SandboxError, match="might still reach the host"):
        await pool.lease(beside(SERVES))


async def test_a_stack_is_never_saved_and_leaves_nothing(docker_settings, engine, made, tmp_path):
    mounts = [Mount("/data", "data"), Mount("/note", path="note")]
    other = Service(IMAGE, command=SERVES, mounts=mounts)
    spec = SandboxSpec(stack=Stack({MAIN: Service(), "other": other}, {"note": b"a"}))
    async with running_pool(docker_settings) as pool:
        # The main container has no volume, and nothing but its first process.
        idle = Service(command=["sleep", "infinity"])
        lease = await pool.lease(beside(SERVES, idle, setup="true"), group="g")
        assert await lease.sandbox.save(1 << 20, {}) is None
        assert not [handle for handle in made() if handle.startswith("sha256:")]
        await lease.release()
    shares = docker_settings["docker"] | {"volumes": [f"{tmp_path}:/shared"]}
    async with running_pool(docker_settings, docker=shares) as pool:
        lease = await pool.lease(spec)
        assert len(made()) == 6  # Two services, a network, two volumes and what filled one.
        shared = engine.containers(filters={"volume": "/shared"})
        assert ["service" in container["Names"][0] for container in shared] == [False]
        await lease.release()
        assert not made()


async def test_a_stack_that_runs_nothing_is_saved_like_any_sandbox(pool):
    spec = SandboxSpec(stack=Stack(open_folders=["/logs/agent"]))
    sandbox = (await pool.lease(spec)).sandbox
    await output_of(sandbox, "echo kept >/logs/agent/note")
    restored = await pool.lease(spec, state=await sandbox.save(1 << 20, {}))
    assert await output_of(restored.sandbox, "cat logs/agent/note") == "kept\n"


async def test_the_lease_waits_for_the_entry_point(pool):
    main = Service(entrypoint=["sh", "-c", 'sleep 1.5; touch /made; exec "$@"', "-"])
    sandbox = (await pool.lease(SandboxSpec(stack=Stack({MAIN: main})))).sandbox
    await output_of(sandbox, "test -e /made")


@pytest.mark.parametrize("ports", [[80], []])
async def test_the_lease_waits_for_a_service_to_listen(pool, ports):
    late = beside(["perl", "-e", f"sleep 1; {GREETER}"], service={"ports": ports})
    assert await output_of((await pool.lease(late)).sandbox, "cat </dev/tcp/other/80") == "hello"


async def test_a_killed_pool_leaves_nothing(docker_settings, made):
    code = f"""if True:
        import asyncio, os
        from tests.sandboxes.test_stacks import SERVES, beside, running_pool
        async def main():
            async with running_pool({docker_settings!r}) as pool:
                await pool.lease(beside(SERVES))
                os.kill(os.getpid(), 9)
        asyncio.run(main())
    """
    assert subprocess.run([sys.executable, "-c", code], cwd=CHECKOUT).returncode == -9
    await eventually(lambda: not made())


ENDS = Service(after={"other": "completed_successfully"})
FAILS = ["sh", "-c", "echo no luck; exit 3"]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (beside(FAILS, service={"health": LISTENS}), "other exited with 3\nno luck"),
        (beside(FAILS, ENDS), "other exited with 3"),
        (beside(SERVES, service={"health": HealthCheck(["false"], patience=0)}), "health check"),
        (beside(SERVES, ENDS, start_seconds=1), "other was not ready when the time"),
        (
            SandboxSpec(dockerfile=f"FROM {IMAGE}\nRUN sleep 2", stack=Stack(), start_seconds=0.5),
            "not pulled or built in its 0.5 s",
        ),
    ],
    ids=["dies", "fails", "unwell", "slow", "slow build"],
)
async def test_a_stack_that_does_not_start_says_why(pool, made, spec, message):
    with pytest.raises(SandboxError, match=message):
        await pool.lease(spec)
    assert not made()


async def test_an_engine_out_of_addresses_is_waited_for(docker_settings, monkeypatch):
    def refuse(*_, **__):
        raise docker.errors.APIError("", explanation="all predefined address pools are used")

    monkeypatch.setattr(docker.APIClient, "create_network", refuse)
    async with running_pool(docker_settings, quota_seconds=0.1) as pool:
        with pytest.raises(QuotaOutlasted, match="default-address-pools"):
            await pool.lease(beside(SERVES))


def with_buildkit_syntax(word):
    dockerfile = f"FROM {IMAGE}\nRUN --mount=type=tmpfs,target=/mnt echo {word} >/word"
    return SandboxSpec(dockerfile=dockerfile, stack=Stack())


async def test_buildkit_is_used_where_it_is_installed(pool, docker_settings, monkeypatch):
    monkeypatch.setenv("PATH", "/usr/bin")  # Debian's `docker`, which has BuildKit built in.
    if not await docker_images.has_buildkit(docker_settings["docker"]["host"]):
        pytest.skip("the docker command has no BuildKit")
    sandbox = (await pool.lease(with_buildkit_syntax("built"))).sandbox
    assert await output_of(sandbox, "cat /word") == "built\n"
    with pytest.raises(SandboxError, match=r"(?s)could not build.*no luck"):
        await pool.lease(with_buildkit_syntax("no 'luck'; false"))
    monkeypatch.setenv("PATH", "")
    with pytest.raises(SandboxError, match="install the `docker` command"):
        await pool.lease(with_buildkit_syntax("classic"))


@pytest.mark.parametrize("path", ["/etc", "../a", "missing"])
def test_a_stack_mounts_only_its_own_files(path):
    with pytest.raises(ValueError, match="not among the task's own files"):
        Stack({MAIN: Service(mounts=[Mount("/a", path=path)])}, {"/etc": b"", "../a": b""})
