"""Sandboxes as containers of a Docker or podman engine.

Commands travel over long-lived exec streams, so none pays for a `docker exec`. A container stops
when the process that owns it dies. All that is made here carries the run's labels, by which a later
run removes what a dead one left.
"""

import asyncio
import math
import os
import resource
import secrets
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import docker
from docker.errors import APIError, DockerException, NotFound

from sandboxes import listing
from sandboxes.backend import Backend, Box, BoxBroken, Changes, Channel, Reader
from sandboxes.backends import docker_images, docker_leftovers, images
from sandboxes.backends.docker_leftovers import OWNER_LABEL as OWNER_LABEL
from sandboxes.backends.docker_leftovers import SNAPSHOT
from sandboxes.backends.docker_stack import (
    Launch,
    archive,
    has_closed_network,
    is_idle,
    settled,
    sources,
)
from sandboxes.control import Control
from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.stack import MAIN, Service

T = TypeVar("T")

RUN_LABEL = "rollout-cluster.run"
_LISTINGS_KEPT = 16
_LISTING_LIMIT = 1 << 27
_THREADS = 32
_PODMAN_ULIMIT = 32768
_SOCKETS = (
    "/var/run/docker.sock",
    "$XDG_RUNTIME_DIR/docker.sock",
    "$XDG_RUNTIME_DIR/podman/podman.sock",
    "/run/podman/podman.sock",
)
# As process 1, bash reaps orphans and cannot be killed from inside. It ends with its input.
_IDLE = ["bash", "--norc", "-c", "while read -r _; do :; done"]


class ExecChannel:
    """An exec stream, whose output comes in frames that name their stream and length."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._remaining = 0

    async def read(self) -> bytes:
        try:
            while not self._remaining:
                (self._remaining,) = struct.unpack(">4xI", await self._reader.readexactly(8))
            data = await self._reader.read(min(self._remaining, 1 << 16))
        except (asyncio.IncompleteReadError, OSError):
            return b""  # If the engine has failed, the next connection says so.
        self._remaining -= len(data)
        return data

    async def write(self, data: bytes) -> None:
        if not self._writer.is_closing():
            self._writer.write(data)
            with suppress(OSError):
                await self._writer.drain()

    def close(self) -> None:
        self._writer.transport.abort()


class Container(Box):
    pinned = listing.PINNED

    def __init__(
        self,
        backend: "DockerBackend",
        name: str,
        spec: SandboxSpec,
        stdin: socket.socket | None,
        parts: Sequence[str] = (),
    ) -> None:
        """`parts` are the handles of a stack that runs processes, this container's among them."""
        self.workdir = str(spec.workdir)
        self._spec = spec
        self._unsavable: bool | None = True if parts else None
        self._new_files = b""
        self._backend = backend
        self._name = name
        self._stdin = stdin
        self._parts = parts or [name]
        self._user = (spec.stack and spec.stack.shell_user) or ""

    async def connect(self, script: str) -> Channel:
        stream = await self._backend.call(self._exec, script)
        return ExecChannel(*await asyncio.open_connection(sock=stream))

    async def destroy(self) -> None:
        with self._stdin or nullcontext():
            await self._backend.remove_all(self._parts)

    async def snapshot(self) -> str | None:
        if await self._is_unsavable():
            return None
        # The image inherits the container's labels.
        image = await self._backend.call(self._backend.api.commit, self._name)
        return SNAPSHOT + image["Id"].removeprefix(SNAPSHOT)  # Podman leaves the prefix out.

    async def changes(self, read: Reader, limit: int) -> Changes | None:
        if await self._is_unsavable():
            return None
        self._new_files = new = self._new_files or await self._backend.new_files(self._spec)
        if not new:
            return None
        return await asyncio.to_thread(
            listing.compare, new, await read(listing.SCRIPT, len(new) + limit)
        )

    async def _is_unsavable(self) -> bool:
        """A commit and a listing leave out volumes, processes and other services."""
        if self._unsavable is None:
            facts = await self._backend.call(self._backend.api.inspect_container, self._name)
            self._unsavable = bool(facts["Mounts"])
        return self._unsavable

    def _exec(self, script: str) -> socket.socket:
        api, command = self._backend.api, ["bash", "--norc", "-c", script]
        try:
            created = api.exec_create(
                self._name, command, stdin=True, stderr=False, workdir="/", user=self._user
            )
            stream = api.exec_start(created, socket=True)
        except NotFound:
            raise
        except APIError as error:
            api.inspect_container(self._name)  # If this works, the engine is not to blame.
            raise BoxBroken("the sandbox cannot start a process") from error
        return _take_socket(stream)


def _take_socket(stream: Any) -> socket.socket:
    try:
        return socket.socket(fileno=os.dup(stream.fileno()))
    finally:
        stream._response.close()  # The SDK leaves this to whoever takes the socket.


class DockerBackend(Backend):
    api: docker.APIClient
    runs_stacks = True

    async def open(self) -> Mapping[str, str]:
        self._threads = ThreadPoolExecutor(_THREADS, "docker")
        self._listings: dict[tuple[object, ...], asyncio.Task[bytes]] = {}
        self._labels = {RUN_LABEL: self.run_id, OWNER_LABEL: self.owner}
        self._watcher: subprocess.Popen[bytes] | None = None
        host = self.config.docker.host or os.environ.get("DOCKER_HOST") or _usual_socket()
        self._host = host
        secured = host.startswith("tcp://") and os.environ.get("DOCKER_TLS_VERIFY")
        if secured or not host.startswith(("unix://", "tcp://")):
            raise SandboxError(
                f"the docker back end takes unix:// or plain tcp://, not {host} with TLS or ssh. "
                "Forward the socket with `ssh -L`, or run the pool on that node."
            )
        try:
            self.api = await self.call(
                docker.APIClient, host, version="auto", timeout=300, max_pool_size=_THREADS
            )
            engine = await self.call(self.api.info)
            version = await self.call(self.api.version)
        except SandboxError as error:
            raise SandboxError(
                f"no Docker engine answers at {host}. Start one (`sudo systemctl start docker`), "
                f"join the docker group, or set sandbox.docker.host. ({error.__cause__})"
            ) from error
        self._ulimits = {"core": 0}
        self._is_podman = any("Podman" in part["Name"] for part in version.get("Components") or ())
        if self._is_podman:
            # Podman asks for a million of each, and starts nothing on a machine that allows fewer.
            for kind, limit in ("nofile", resource.RLIMIT_NOFILE), ("nproc", resource.RLIMIT_NPROC):
                _, hard = resource.getrlimit(limit)
                self._ulimits[kind] = hard if 0 < hard < _PODMAN_ULIMIT else _PODMAN_ULIMIT
        buildkit_host, silence = None if self._is_podman else host, self.config.setup_seconds
        provider = docker_images.Provider(self.api, self.call, buildkit_host, silence)
        self._images = images.Images(provider.provide)
        self._cores = engine["NCPU"]
        features = {"cpus": "CpuCfsQuota", "memory_mb": "MemoryLimit", "processes": "PidsLimit"}
        self._gaps = {f: "is not enforced" for f, key in features.items() if not engine.get(key)}
        if not (self.config.docker.storage_quota or engine["Driver"] in ("btrfs", "zfs")):
            self._gaps["disk_mb"] = "holds for each file, not for their sum"
        return self._gaps

    async def start(self, spec: SandboxSpec, snapshot: str | None = None) -> Box:
        name = f"rollout-{secrets.token_hex(8)}"
        deadline = time.monotonic() + (spec.start_seconds or math.inf)
        if self._is_podman and has_closed_network(spec):
            raise SandboxError(
                "under podman, services without a network might still reach the host. Use Docker"
            )
        found = await self._images_of(spec)
        image, launch = snapshot or found[MAIN], None
        if stack := spec.stack:
            facts = {n: await self.call(self.api.inspect_image, i) for n, i in found.items()}
            spec = settled(spec, stack, facts[MAIN]["Config"])
            if not is_idle(stack, facts[MAIN]["Config"]):
                create = partial(self._create, name)
                launch = Launch(self.api, name, spec, stack, facts, self._labels, deadline, create)
        try:
            if not launch:
                return Container(self, name, spec, await self.call(self._run, name, image, spec))
            self._watch()
            await self.call(launch.run)
            return Container(self, name, spec, None, launch.made)
        except Exception:
            with suppress(SandboxError):
                await self.remove_all(launch.made if launch else [name])
            raise

    async def new_files(self, spec: SandboxSpec) -> bytes:
        """The listing of a container that nothing has touched, or b"" if none can be had now."""
        view = spec.stack and (spec.stack.shell_user, *spec.stack.open_folders)
        key = await self._images.get(spec), spec.workdir, view
        task = self._listings.pop(key, None)
        if task is None or (task.done() and not task.result()):
            task = asyncio.create_task(self._list_new_files(spec))
        self._listings[key] = task
        for old in list(self._listings)[:-_LISTINGS_KEPT]:
            if self._listings[old].done():
                del self._listings[old]
        return await asyncio.shield(task)

    async def _list_new_files(self, spec: SandboxSpec) -> bytes:
        with suppress(SandboxError, BoxBroken, TimeoutError):
            box = await self.start(replace(spec, network=False))
            control = Control(box)
            try:
                async with asyncio.timeout(self.config.setup_seconds):
                    return await control.output(listing.SCRIPT, _LISTING_LIMIT)
            finally:
                control.close()
                await box.destroy()
        return b""

    async def inventory(self) -> Mapping[str, str]:
        return await self.call(docker_leftovers.inventory, self.api)

    async def remove(self, handle: str) -> None:
        await self.call(docker_leftovers.remove, self.api, handle)

    async def remove_all(self, handles: Sequence[str]) -> None:
        """Given in the order in which they were made. The pool's last sweep gets any that stay."""
        for handle in reversed(handles):
            await self.remove(handle)

    async def close(self) -> None:
        await asyncio.gather(*self._listings.values())
        if self._watcher:
            await asyncio.to_thread(self._watcher.communicate, b"closed")
        self._threads.shutdown(wait=False)
        if hasattr(self, "api"):
            self.api.close()

    async def call(self, function: Callable[..., T], *args: Any, **options: Any) -> T:
        """Runs one of the SDK's blocking calls off the event loop."""
        loop = asyncio.get_running_loop()
        try:
            return await loop.run_in_executor(self._threads, partial(function, *args, **options))
        except (DockerException, OSError) as error:
            raise SandboxError(f"docker: {getattr(error, 'explanation', None) or error}") from error

    def _watch(self) -> None:
        """A stack's containers run commands of their own, which do not end with this process."""
        self._watcher = self._watcher or subprocess.Popen(
            [sys.executable, "-P", docker_leftovers.__file__, self._host, self.owner],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            cwd="/",
            start_new_session=True,
        )

    def _run(self, name: str, image: str, spec: SandboxSpec) -> socket.socket:
        """Starts a container that runs nothing, and returns its standard input."""
        main = spec.stack.services[MAIN] if spec.stack else Service()
        self._create(
            *(name, name, image, spec, {"network_mode": None if spec.network else "none"}),
            entrypoint=_IDLE,
            hostname="sandbox",
            stdin_open=True,
            working_dir=spec.workdir,
            environment=main.environment,
            user=main.user,
        )
        # Attached first, it never runs without an input that ends when this process dies.
        stdin = _take_socket(self.api.attach_socket(name, {"stdin": 1, "stdout": 1, "stream": 1}))
        try:
            self.api.start(name)
        except BaseException:
            stdin.close()
            raise
        return stdin

    def _create(
        self,
        sandbox: str,
        name: str,
        image: str,
        spec: SandboxSpec,
        host: dict[str, Any],
        **options: Any,
    ) -> None:
        """Creates one of a sandbox's containers. The host's shares reach only its namesake."""
        assert spec.cpus and spec.memory_mb and spec.disk_mb
        settings, disk = self.config.docker, spec.disk_mb << 20
        limits: dict[str, dict[str, Any]] = {
            "cpus": {"nano_cpus": int(min(spec.cpus, self._cores) * 1e9)},
            "memory_mb": dict.fromkeys(("mem_limit", "memswap_limit"), spec.memory_mb << 20),
            "processes": {"pids_limit": spec.processes},
            "disk_mb": {"storage_opt": {"size": str(disk)}},
        }
        enforced = [options for limit, options in limits.items() if limit not in self._gaps]
        host = {"log_config": {"type": "none"}, "security_opt": ["no-new-privileges"], **host}
        if name == sandbox:
            shared = [f"{os.getcwd()}:{spec.workdir}"] if settings.mount_cwd else []
            host["binds"] = [*host.get("binds", ()), *settings.volumes, *shared]
            forwarded = {v: os.environ[v] for v in settings.forward_env if v in os.environ}
            options["environment"] = {**forwarded, **options["environment"]}
            if spec.stack and str(spec.stack.shell_user).split(":")[0] not in ("root", "0"):
                host["security_opt"] = []  # It may have sudo, and most images run as root anyway.
        host_config = self.api.create_host_config(
            cap_drop=["NET_RAW", "MKNOD"],
            oom_score_adj=500,
            ulimits=[
                {"Name": kind, "Soft": most, "Hard": most}
                for kind, most in {**self._ulimits, "fsize": disk}.items()
            ],
            **host,
            **{option: value for values in enforced for option, value in values.items()},
        )
        self.api.create_container(
            image,
            name=name,
            labels=self._labels,
            healthcheck={"test": ["NONE"]},
            use_config_proxy=False,  # Proxy addresses often hold passwords.
            host_config=host_config,
            **options,
        )
        if name == sandbox and spec.stack and spec.stack.open_folders:
            self.api.put_archive(
                name, "/", archive({}, dict.fromkeys(spec.stack.open_folders, 0o777))
            )

    async def _images_of(self, spec: SandboxSpec) -> dict[str, str]:
        try:
            async with asyncio.timeout(spec.start_seconds):
                return {name: await self._images.get(own) for name, own in sources(spec).items()}
        except TimeoutError:
            raise SandboxError(
                f"the task's images were not pulled or built in its {spec.start_seconds:g} s"
            ) from None


def _usual_socket() -> str:
    paths = [os.path.expandvars(path) for path in _SOCKETS]
    if "podman" in os.path.basename(os.environ.get("HERMES_DOCKER_BINARY", "")):
        paths = [path for path in paths if path.endswith("podman.sock")]
    return "unix://" + next(filter(os.path.exists, paths), paths[0])
