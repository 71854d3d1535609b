import os
import subprocess
import sys

import pytest

from sandboxes.backends.none import NoBackend
from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.pool import SandboxPool


@pytest.fixture(autouse=True)
def no_terminal_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("TERMINAL_")]:
        monkeypatch.delenv(name)


def test_variables_fill_only_what_is_unset(monkeypatch):
    variables = {
        "ENV": "docker",
        "DOCKER_IMAGE": "debian",
        "CONTAINER_MEMORY": "100",
        "CONTAINER_CPU": "2",
        "DOCKER_FORWARD_ENV": '["A", "B"]',
        "DOCKER_VOLUMES": "/a:/a, /b:/b:ro",
        "SSH_PORT": "2222",
    }
    for name, value in variables.items():
        monkeypatch.setenv(f"TERMINAL_{name}", value)
    config = SandboxConfig(cpus=3, ssh={"port": None})
    assert (config.backend, config.image, config.memory_mb) == ("docker", "debian", 100)
    assert (config.cpus, config.ssh.port) == (3, 2222)
    assert config.docker.forward_env == ["A", "B"]
    assert config.docker.volumes == ["/a:/a", "/b:/b:ro"]
    assert SandboxConfig(backend="local").image is None


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"backend": "dokcer"}, "not one of local, docker, ssh"),
        ({"backend": "my/boxes.py:Mine"}, "or module:Class"),
        ({"backend": "ssh"}, "TERMINAL_SSH_HOST"),
        ({"docker": {"hots": "x"}}, "hots"),
        ({"image": "debian"}, "take no image"),
        ({"workdir": "here"}, "absolute"),
        ({"ssh": {"folder": "~/boxes"}}, "ssh.folder must be an absolute path"),
        ({"processes": 2}, "at least 16"),
    ],
)
def test_bad_settings_name_their_cause(values, cause):
    with pytest.raises(ValueError, match=cause):
        SandboxConfig(**values)


def test_a_task_overrides_the_run():
    config = SandboxConfig(backend="docker", image="debian", network=True, memory_mb=100)
    spec = config.resolve(SandboxSpec(network=False))
    assert (spec.image, spec.network, spec.memory_mb) == ("debian", False, 100)
    assert config.resolve(SandboxSpec(dockerfile="FROM scratch")).image is None


def test_the_pool_imports_no_sdk():
    code = "import sys, sandboxes.pool; assert not {'docker', 'asyncssh'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


class OwnBackend(NoBackend):
    async def open(self):
        return {"cpus": "is up to the user"}


async def test_a_back_end_plugs_in_by_its_class():
    name = f"{__name__}:OwnBackend"
    pool = SandboxPool(SandboxConfig(backend=name, warm=0), "run")
    try:
        assert await pool.start() == [f"In {name} sandboxes, cpus is up to the user."]
    finally:
        await pool.close()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("no_such_module:Mine", "cannot load .* No module named 'no_such_module'"),
        ("sandboxes.backend:Mine", "cannot load .* no attribute 'Mine'"),
        ("pathlib:Path", "not a subclass of sandboxes.backend.Backend"),
        ("sandboxes.backend:Backend", "does not define open, start"),
    ],
)
async def test_a_class_that_is_no_back_end_is_refused(name, cause):
    with pytest.raises(SandboxError, match=cause):
        await SandboxPool(SandboxConfig(backend=name), "run").start()
