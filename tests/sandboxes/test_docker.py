import asyncio
import secrets
import subprocess
import sys

import docker
import pytest

from sandboxes.backends import docker as backend
from sandboxes.backends.docker import OWNER_LABEL, RUN_LABEL
from sandboxes.interface import SandboxError, SandboxSpec
from tests.sandboxes.contract import Confinement, Contract
from tests.sandboxes.contract.fixtures import Sleeper, eventually, output_of, running_pool
from tests.sandboxes.owner_process import CHECKOUT, owner
from tests.sandboxes.servers import IMAGE, podman


@pytest.fixture
def settings(docker_settings):
    return docker_settings


@pytest.fixture
def engine(settings):
    with docker.APIClient(settings["docker"]["host"], version="auto") as api:
        yield api


def labelled(engine):
    ours = {"label": OWNER_LABEL}
    return [*engine.containers(all=True, filters=ours), *engine.images(filters=ours)]


class TestDocker(Contract, Confinement):
    snapshots = True

    async def test_containers_carry_their_run_and_limits(self, pool, engine):
        await pool.lease(SandboxSpec(cpus=0.5))
        [container] = labelled(engine)
        assert container["Labels"][RUN_LABEL] == "test-run"
        assert engine.inspect_container(container)["HostConfig"]["NanoCpus"] == 500_000_000
        assert "disk_mb holds for each file" in pool.notices

    @pytest.mark.parametrize("tmpfs", ["/dev/shm", "/dev"])
    async def test_empty_files_in_memory_count_against_its_limit(self, pool, tmpfs):
        """Each takes about 1 KiB of the kernel's memory, which is charged to the container."""
        sandbox = (await pool.lease(SandboxSpec(memory_mb=16))).sandbox
        fill = f"for ((n = 0; n < 50000; n++)); do : >{tmpfs}/$n; done"
        assert (await sandbox.run(fill, timeout=60)).exit_code == 137

    async def test_a_task_can_ask_for_the_engines_network(self, pool, monkeypatch):
        """This checks the request, and starts nothing."""

        def refuse(api, image, host_config, **options):
            raise OSError(f"network {host_config['NetworkMode']}")

        monkeypatch.setattr(docker.APIClient, "create_container", refuse)
        for network, mode in [(True, "default"), (False, "none")]:
            with pytest.raises(SandboxError, match=f"network {mode}"):
                await pool.lease(SandboxSpec(network=network))

    async def test_a_dockerfile_is_built_once_for_each_content(self, settings, monkeypatch):
        dockerfile = f"FROM {IMAGE}\nCOPY note /note\nENV MODE=built\nRUN date +%N >/built"

        async def built_with(note):
            async with running_pool(settings) as pool:
                spec = SandboxSpec(dockerfile=dockerfile, build_context={"note": note})
                return await output_of(
                    (await pool.lease(spec)).sandbox, "echo $MODE; cat /note /built"
                )

        first, other = await asyncio.gather(built_with(b"a"), built_with(b"b"))
        assert first.startswith("built\na") and other.startswith("built\nb")
        monkeypatch.setattr(docker.APIClient, "build", None)  # The layer cache would hide a call.
        assert await built_with(b"a") == first

    async def test_a_failed_build_shows_its_log(self, pool):
        with pytest.raises(SandboxError, match=r"(?s)could not build.*no luck"):
            await pool.lease(SandboxSpec(dockerfile=f"FROM {IMAGE}\nRUN echo no 'luck'; false"))

    async def test_a_stopped_container_is_scored_and_a_vanished_one_is_not(self, sandbox, engine):
        [container] = labelled(engine)
        engine.kill(container)  # As the kernel does when the policy leaves it no other victim.
        assert (await sandbox.run("true", timeout=60)).exit_code == 137
        assert await (await sandbox.start_job("true")).wait() == 126
        with pytest.raises(OSError):
            await sandbox.read_file("file", size=1)
        engine.remove_container(container)
        with pytest.raises(SandboxError, match=r"(?i)no such container"):
            await sandbox.run("true", timeout=60)

    async def test_a_lost_creation_reply_leaves_no_container(self, pool, engine, monkeypatch):
        create = docker.APIClient.create_container

        def lose_reply(*args, **options):
            create(*args, **options)
            raise ConnectionResetError("reply lost")

        monkeypatch.setattr(docker.APIClient, "create_container", lose_reply)
        with pytest.raises(SandboxError, match="reply lost"):
            await pool.lease()
        assert labelled(engine) == []


async def test_orphans_are_reaped_only_once_their_run_is_dead(settings, engine):
    daemon = Sleeper()
    with owner(settings, f"(setsid {daemon} &>/dev/null &)") as (process, _):
        async with running_pool(settings):
            assert len(labelled(engine)) == 2  # A container and its group's snapshot.
        assert daemon.alive()
        process.kill()
    await eventually(daemon.gone)
    async with running_pool(settings) as pool:
        assert labelled(engine) == []
        assert "Removed 2" in pool.notices


async def test_a_pool_that_dies_as_a_container_starts_leaves_none_running(settings, engine):
    code = f"""if True:
        import asyncio, os, docker
        from tests.sandboxes.owner_process import hold
        start = docker.APIClient.start
        docker.APIClient.start = lambda *args: (start(*args), os.kill(os.getpid(), 9))
        asyncio.run(hold({settings!r}, "true", None))
    """
    assert subprocess.run([sys.executable, "-c", code], cwd=CHECKOUT).returncode == -9
    await eventually(lambda: [c["State"] for c in labelled(engine)] == ["exited"], seconds=10)
    async with running_pool(settings):
        assert labelled(engine) == []


async def test_only_what_is_named_is_shared(settings, tmp_path, monkeypatch):
    monkeypatch.setenv("ROLLOUT_TEST_SHARED", "yes")
    (tmp_path / "data").write_text(text := secrets.token_hex())
    shares = {"forward_env": ["ROLLOUT_TEST_SHARED"], "volumes": [f"{tmp_path}:/shared:ro"]}
    async with running_pool(settings, docker=settings["docker"] | shares) as pool:
        sandbox = (await pool.lease()).sandbox
        assert (
            await output_of(sandbox, "echo $ROLLOUT_TEST_SHARED; cat /shared/data")
            == f"yes\n{text}"
        )


async def test_a_missing_engine_names_the_fix(tmp_path):
    with pytest.raises(SandboxError, match=r"no Docker engine answers.*sandbox\.docker\.host"):
        async with running_pool(
            {"backend": "docker", "docker": {"host": f"unix://{tmp_path}/none"}}
        ):
            pass


async def test_podman_is_found_and_works(tmp_path, monkeypatch):
    """A sample. With TEST_ENGINE=podman, all the other tests here run on podman too."""
    with podman() as settings:
        (tmp_path / "docker.sock").touch()
        (tmp_path / "podman.sock").symlink_to(settings["docker"]["host"].removeprefix("unix://"))
        monkeypatch.setattr(backend, "_SOCKETS", sorted(map(str, tmp_path.iterdir())))
        monkeypatch.setenv("HERMES_DOCKER_BINARY", "/usr/bin/podman")
        monkeypatch.delenv("DOCKER_HOST", raising=False)
        async with running_pool(settings, docker={}) as pool:
            suite = TestDocker()
            await suite.test_a_group_shares_its_set_up(pool)
            await suite.test_any_name_is_exact((await pool.lease()).sandbox)
            lease = await pool.lease(SandboxSpec(setup="true"), group="ended")
            with docker.APIClient(settings["docker"]["host"], version="auto") as engine:
                before = len(labelled(engine))
                await lease.release()
                await pool.end_group("ended")
                assert len(labelled(engine)) == before - 2
