import platform

import pytest
from pydantic import ValidationError

from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxError, SandboxSpec
from tests.sandboxes.contract import Reuse
from tests.sandboxes.contract.fixtures import output_of, running_pool
from tests.sandboxes.servers import IMAGE


class TestLocal(Reuse):
    @pytest.fixture
    def settings(self):
        return {"backend": "local", "local": {"reuse": True}}

    @pytest.mark.parametrize("command", ["echo >>/etc/passwd", "rmdir /tmp", "ln -sfn /tmp /sbin"])
    async def test_a_change_to_what_a_new_box_has_is_noticed(self, pool, command):
        assert not await self.after(pool, command)

    async def test_a_box_is_destroyed_for_a_key_in_its_users_keyring(self, pool):
        """Containers may not make this call."""
        add_key = {"x86_64": 248, "aarch64": 217}[platform.machine()]
        script = f'@a = ("user", "left", "1"); exit(syscall({add_key}, @a, 1, -4) < 0)'
        assert not await self.after(pool, f"perl -e '{script}'")

    async def test_a_file_that_cannot_be_removed_is_noticed(self, pool):
        assert not await self.after(pool, "mkdir a; touch a/b; chmod 0 a")

    @pytest.mark.parametrize("change", [{"isolate": False}, {"network": True}])
    async def test_only_a_box_that_shares_nothing_with_the_host_is_reset(self, settings, change):
        async with running_pool(settings, **change) as pool:
            assert not (await pool.lease()).sandbox.is_reusable


class TestDocker(Reuse):
    @pytest.fixture
    def settings(self, docker_settings):
        return docker_settings | {"docker": docker_settings["docker"] | {"reuse": True}}

    async def test_only_folders_that_are_reset_can_be_written(self, sandbox):
        mounts = map(str.split, (await output_of(sandbox, "cat /proc/mounts")).splitlines())
        writable = {m[1] for m in mounts if m[3].startswith("rw") and not m[1].startswith("/proc")}
        assert writable - {"/dev/pts"} <= set(sandbox._untracked.writable)

    @pytest.mark.parametrize(
        ("line", "cause"),
        [
            ("RUN mkdir /workspace; >/workspace/a", "hide the image's files in /workspace"),
            ("VOLUME /data", "cannot empty the image's volume /data"),
            ("RUN rm /usr/bin/find", "could not be listed"),
        ],
    )
    async def test_an_image_that_does_not_suit_is_refused(self, pool, line, cause):
        with pytest.raises(SandboxError, match=f"{cause}.*sandbox.docker.reuse=false"):
            await pool.lease(SandboxSpec(dockerfile=f"FROM {IMAGE}\n{line}"))


@pytest.mark.parametrize("shared", [{"volumes": ["/a:/b:ro", "/c:/dev/shm"]}, {"mount_cwd": True}])
def test_no_folder_of_the_host_can_be_written_in_a_reused_container(shared):
    SandboxConfig(docker={"reuse": True, "volumes": ["/a:/b:ro"]})
    with pytest.raises(ValidationError, match=r"cannot go with (the volume /c:|mount_cwd)"):
        SandboxConfig(docker={"reuse": True, **shared})
