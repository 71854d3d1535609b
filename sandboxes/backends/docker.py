"""Sandboxes as containers of a Docker or podman engine.

Commands travel over long-lived exec streams, so none pays for a `docker exec`. A container stops
when the process that owns it dies. Containers and snapshots carry the run's labels, by which a
later run removes what a dead one left.
"""

import asyncio
import os
import resource
import secrets
import socket
import struct
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import docker
from docker.errors import APIError, DockerException, NotFound

from sandboxes import listing
from sandboxes.backend import Backend, Box, BoxBroken, Changes, Channel, Reader
from sandboxes.backends import images
from sandboxes.control import Control
from sandboxes.interface import SandboxError, SandboxSpec

T = TypeVar("T")

RUN_LABEL = "rollout-cluster.run"
OWNER_LABEL = "rollout-cluster.owner"
_SNAPSHOT = "sha256:"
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
        self, backend: "DockerBackend", name: str, spec: SandboxSpec, stdin: socket.socket
    ) -> None:
        self.workdir = str(spec.workdir)
        self._spec = spec
        self._volumes: bool | None = None
        self._new_files = b""
        self._backend = backend
        self._name = name
        self._stdin = stdin

    async def connect(self, script: str) -> Channel:
        stream = await self._backend.call(self._exec, script)
        return ExecChannel(*await asyncio.open_connection(sock=stream))

    async def destroy(self) -> None:
        with self._stdin:
            await self._backend.remove(self._name)

    async def snapshot(self) -> str | None:
        if await self._has_volumes():
            return None  # A commit leaves them out.
        # The image inherits the container's labels.
        image = await self._backend.call(self._backend.api.commit, self._name)
        return _SNAPSHOT + image["Id"].removeprefix(_SNAPSHOT)  # Podman leaves the prefix out.

    async def changes(self, read: Reader, limit: int) -> Changes | None:
        if await self._has_volumes():
            return None
        self._new_files = new = self._new_files or await self._backend.new_files(self._spec)
        if not new:
            return None
        return await asyncio.to_thread(
            listing.compare, new, await read(listing.SCRIPT, len(new) + limit)
        )

    async def _has_volumes(self) -> bool:
        if self._volumes is None:
            facts = await self._backend.call(self._backend.api.inspect_container, self._name)
            self._volumes = bool(facts["Mounts"])
        return self._volumes

    def _exec(self, script: str) -> socket.socket:
        api, command = self._backend.api, ["bash", "--norc", "-c", script]
        try:
            created = api.exec_create(self._name, command, stdin=True, stderr=False, workdir="/")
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

    async def open(self) -> Mapping[str, str]:
        self._threads = ThreadPoolExecutor(_THREADS, "docker")
        self._listings: dict[tuple[str, str | None], asyncio.Task[bytes]] = {}
        self._images = images.Images(self._provide)
        host = self.config.docker.host or os.environ.get("DOCKER_HOST") or _usual_socket()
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
        if any("Podman" in part["Name"] for part in version.get("Components") or ()):
            # Podman asks for a million of each, and starts nothing on a machine that allows fewer.
            for kind, limit in ("nofile", resource.RLIMIT_NOFILE), ("nproc", resource.RLIMIT_NPROC):
                _, hard = resource.getrlimit(limit)
                self._ulimits[kind] = hard if 0 < hard < _PODMAN_ULIMIT else _PODMAN_ULIMIT
        self._cores = engine["NCPU"]
        features = {"cpus": "CpuCfsQuota", "memory_mb": "MemoryLimit", "processes": "PidsLimit"}
        self._gaps = {f: "is not enforced" for f, key in features.items() if not engine.get(key)}
        if not (self.config.docker.storage_quota or engine["Driver"] in ("btrfs", "zfs")):
            self._gaps["disk_mb"] = "holds for each file, not for their sum"
        return self._gaps

    async def start(self, spec: SandboxSpec, snapshot: str | None = None) -> Box:
        image = snapshot or await self._images.get(spec)
        name = f"rollout-{secrets.token_hex(8)}"
        try:
            stdin = await self.call(self._run, name, image, spec)
        except SandboxError:
            with suppress(SandboxError):
                await self.remove(name)
            raise
        return Container(self, name, spec, stdin)

    async def new_files(self, spec: SandboxSpec) -> bytes:
        """The listing of a container that nothing has touched, or b"" if none can be had now."""
        key = await self._images.get(spec), spec.workdir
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
        ours = {"label": OWNER_LABEL}
        containers = await self.call(self.api.containers, all=True, filters=ours)
        snapshots = await self.call(self.api.images, filters=ours)
        return {item["Id"]: item["Labels"][OWNER_LABEL] for item in [*containers, *snapshots]}

    async def remove(self, handle: str) -> None:
        await self.call(self._remove, handle)

    async def close(self) -> None:
        await asyncio.gather(*self._listings.values())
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

    def _run(self, name: str, image: str, spec: SandboxSpec) -> socket.socket:
        """Starts a container and returns its standard input."""
        assert spec.cpus and spec.memory_mb and spec.disk_mb
        settings, disk = self.config.docker, spec.disk_mb << 20
        limits: dict[str, dict[str, Any]] = {
            "cpus": {"nano_cpus": int(min(spec.cpus, self._cores) * 1e9)},
            "memory_mb": dict.fromkeys(("mem_limit", "memswap_limit"), spec.memory_mb << 20),
            "processes": {"pids_limit": spec.processes},
            "disk_mb": {"storage_opt": {"size": str(disk)}},
        }
        enforced = [options for limit, options in limits.items() if limit not in self._gaps]
        shared = [f"{os.getcwd()}:{spec.workdir}"] if settings.mount_cwd else []
        host_config = self.api.create_host_config(
            network_mode=None if spec.network else "none",
            binds=[*settings.volumes, *shared],
            cap_drop=["NET_RAW", "MKNOD"],
            security_opt=["no-new-privileges"],
            log_config={"type": "none"},
            oom_score_adj=500,
            ulimits=[
                {"Name": kind, "Soft": most, "Hard": most}
                for kind, most in {**self._ulimits, "fsize": disk}.items()
            ],
            **{option: value for options in enforced for option, value in options.items()},
        )
        self.api.create_container(
            image,
            name=name,
            entrypoint=_IDLE,
            hostname="sandbox",
            stdin_open=True,
            working_dir=spec.workdir,
            environment={v: os.environ[v] for v in settings.forward_env if v in os.environ},
            labels={RUN_LABEL: self.run_id, OWNER_LABEL: self.owner},
            healthcheck={"test": ["NONE"]},
            use_config_proxy=False,  # Proxy addresses often hold passwords.
            host_config=host_config,
        )
        # Attached first, it never runs without an input that ends when this process dies.
        stdin = _take_socket(self.api.attach_socket(name, {"stdin": 1, "stdout": 1, "stream": 1}))
        try:
            self.api.start(name)
        except BaseException:
            stdin.close()
            raise
        return stdin

    def _remove(self, handle: str) -> None:
        with suppress(NotFound):
            if handle.startswith(_SNAPSHOT):
                self.api.remove_image(handle, force=True, noprune=True)
            else:
                self.api.remove_container(handle, force=True, v=True)

    async def _provide(self, name: str, spec: SandboxSpec) -> str:
        """Pulls or builds the spec's image, unless the engine has it."""
        reference = images.reference(spec)
        image = reference or name
        if await self.call(self._has, image):
            return image
        if reference:
            await self.call(_fetch, f"pull {image}", partial(self.api.pull, image, stream=True))
            return image
        async with images.build_folder(spec) as folder:
            options = {"rm": True, "forcerm": True, "timeout": self.config.setup_seconds}
            build = partial(self.api.build, str(folder), tag=image, **options)
            await self.call(_fetch, "build the task's Dockerfile", build)
        return image

    def _has(self, image: str) -> bool:
        with suppress(NotFound):
            return bool(self.api.inspect_image(image))
        return False


def _fetch(aim: str, request: Callable[..., Iterable[dict[str, str]]]) -> None:
    """Follows a pull or a build, which can report its failure at any point of its log."""
    log = ""
    try:
        for event in request(decode=True):
            log = (log + event.get("stream", ""))[-2000:]
            if "error" in event:
                raise SandboxError(f"could not {aim}: {event['error']}\n{log}".strip())
    except APIError as error:
        raise SandboxError(f"could not {aim}: {error.explanation}") from error


def _usual_socket() -> str:
    paths = [os.path.expandvars(path) for path in _SOCKETS]
    if "podman" in os.path.basename(os.environ.get("HERMES_DOCKER_BINARY", "")):
        paths = [path for path in paths if path.endswith("podman.sock")]
    return "unix://" + next(filter(os.path.exists, paths), paths[0])
