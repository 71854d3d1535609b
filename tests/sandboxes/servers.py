"""A real dockerd, podman service and sshd, private to the tests and benchmarks.

To use them in another folder, import the fixtures `docker_settings` and `ssh_settings` in its
conftest.py. Each gives keyword arguments for SandboxConfig. However many folders import them, one
server of each kind runs.
"""

import atexit
import os
import shutil
import socket
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

import psutil
import pytest

IMAGE = "rollout-cluster-test:latest"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rollout-cluster"
IMAGE_ARCHIVE = CACHE / "test-image.tar"

Settings = dict[str, Any]


def unavailable(reason: str) -> NoReturn:
    """Skips only for a user who is not root, outside CI."""
    if "PYTEST_CURRENT_TEST" not in os.environ:
        raise SystemExit(reason)
    if os.geteuid() == 0 or os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def require(program: str) -> str:
    """The program's path, for a test that also needs root."""
    if os.geteuid() != 0:
        unavailable(f"running {program} needs root")
    path = shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    return path or unavailable(f"{program} is missing: run scripts/test-setup")


@contextmanager
def serving(command: list[str], log: Path, answers: Callable[[], bool]) -> Iterator[None]:
    with log.open("wb") as output:
        # Ends with the test run, even one that is killed.
        server = subprocess.Popen(
            ["setpriv", "--pdeathsig=TERM", *command],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env={"PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"},
        )
    try:
        deadline = time.monotonic() + 90
        while not answers():
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)
        yield
    finally:
        server.terminate()
        server.wait(60)


def accepts(family: int, address: Any) -> bool:
    with socket.socket(family) as probe:
        return probe.connect_ex(address) == 0


@contextmanager
def _engine(command: list[str], folder: str) -> Iterator[Settings]:
    """Runs an engine that listens on `folder/socket`, and gives it the test image."""
    import docker

    if not IMAGE_ARCHIVE.exists():
        unavailable("the test image is missing: run scripts/test-setup")
    path = f"{folder}/socket"
    # Its mounts stay in a namespace of their own, and it touches no network of the machine.
    command = ["unshare", "--mount", "--net", *command]
    with serving(command, Path(folder, "log"), lambda: accepts(socket.AF_UNIX, path)):
        with docker.APIClient(f"unix://{path}", version="auto", timeout=300) as api:
            api.import_image_from_file(str(IMAGE_ARCHIVE), *IMAGE.split(":"))
        yield {"backend": "docker", "image": IMAGE, "docker": {"host": f"unix://{path}"}}


@contextmanager
def dockerd() -> Iterator[Settings]:
    program = require("dockerd")
    with tempfile.TemporaryDirectory(prefix="dockerd-") as name:
        Path(name, "daemon.json").write_text("{}")
        command = [program, f"--host=unix://{name}/socket", f"--pidfile={name}/pid"]
        command += [f"--data-root={name}/data", f"--exec-root={name}/exec"]
        command += [f"--config-file={name}/daemon.json", "--iptables=false"]
        command += ["--ip-forward=false", "--ip-masq=false", "--shutdown-timeout=1"]
        command += [f"--containerd-namespace={Path(name).name.replace('_', 'x')}"]
        with _engine(command, name) as settings:
            yield settings


@contextmanager
def podman() -> Iterator[Settings]:
    program = require("podman")
    with tempfile.TemporaryDirectory(prefix="podman-") as name:
        # By default, each exec leaves monitor processes behind for five minutes.
        Path(name, "conf").write_text("[engine]\nexit_command_delay = 0\n")
        command = ["env", f"CONTAINERS_CONF={name}/conf", program]
        command += [f"--root={name}/data", f"--runroot={name}/run", f"--tmpdir={name}/tmp"]
        command += [f"--network-config-dir={name}/networks", "--events-backend=none"]
        # Unlike crun, runc also works where cgroups v1 and v2 are both mounted.
        command += ["--cgroup-manager=cgroupfs", f"--runtime={require('runc')}"]
        command += ["--storage-driver=overlay"]
        command += ["system", "service", "--time=0", f"unix://{name}/socket"]
        with _engine(command, name) as settings:
            yield settings
        # Its last clean-ups outlast it, and would make the folder anew.
        processes = psutil.process_iter(["cmdline"])
        psutil.wait_procs([p for p in processes if f"{name}/data" in (p.info["cmdline"] or ())], 30)


@contextmanager
def sshd() -> Iterator[Settings]:
    with warnings.catch_warnings(action="ignore"):
        import asyncssh

    program = require("sshd")
    Path("/run/sshd").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="sshd-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        keys = {role: asyncssh.generate_private_key("ssh-ed25519") for role in ("host", "client")}
        for role, key in keys.items():
            (folder / role).touch(0o600)
            key.write_private_key(folder / role)
            key.write_public_key(folder / f"{role}.pub")
        with socket.create_server(("127.0.0.1", 0)) as spare:
            port = spare.getsockname()[1]
        host_key = (folder / "host.pub").read_text()
        (folder / "known_hosts").write_text(f"[127.0.0.1]:{port} {host_key}")
        (folder / "config").write_text(
            f"ListenAddress 127.0.0.1:{port}\nHostKey {name}/host\nPidFile {name}/pid\n"
            f"AuthorizedKeysFile {name}/client.pub\nStrictModes no\nPasswordAuthentication no\n"
            f"UsePAM no\nPermitUserRC no\nSetEnv HOME={name}\n"
        )
        # Logins that print something are common, and must not disturb the protocol.
        (folder / ".bashrc").write_text("echo Welcome\n")
        command = [program, "-D", "-e", "-f", f"{name}/config"]
        address = ("127.0.0.1", port)
        with serving(command, folder / "log", lambda: accepts(socket.AF_INET, address)):
            settings = {"host": "127.0.0.1", "port": port, "user": "root", "key": f"{name}/client"}
            settings |= {"known_hosts": f"{name}/known_hosts", "folder": f"{name}/sandboxes"}
            yield {"backend": "ssh", "ssh": settings}


@cache
def shared(server: Callable[[], AbstractContextManager[Settings]]) -> Settings:
    """Starts the server on first use, and keeps it until the tests end."""
    stack = ExitStack()
    atexit.register(stack.close)
    return stack.enter_context(server())


@pytest.fixture
def docker_settings() -> Settings:
    return shared(podman if os.environ.get("TEST_ENGINE") == "podman" else dockerd)


@pytest.fixture
def ssh_settings() -> Settings:
    return shared(sshd)
