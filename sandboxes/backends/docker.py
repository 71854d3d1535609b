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
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import docker
from docker.errors import DockerException

from sandboxes import listing
from sandboxes.backend import Backend, Box, BoxBroken
from sandboxes.backends import docker_images, docker_leftovers, docker_reuse, images
from sandboxes.backends.docker_container import Container as Container
from sandboxes.backends.docker_container import ExecChannel as ExecChannel
from sandboxes.backends.docker_container import take_socket
from sandboxes.backends.docker_leftovers import OWNER_LABEL as OWNER_LABEL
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
        self._has_cgroups_v1 = str(engine.get("CgroupVersion", 1)).endswith("1")
        features = {"cpus": "CpuCfsQuota", "memory_mb": "MemoryLimit", "processes": "PidsLimit"}
        self._gaps = {f: "is not enforced" for f, key in features.items() if not engine.get(key)}
        if not (self.config.docker.storage_quota or engine["Driver"] in ("btrfs", "zfs")):
            self._gaps["disk_mb"] = "holds for each file, not for their sum"
        return self._gaps

    async def start(self, spec: SandboxSpec, snapshot: str | None = None) -> Box:
        if self.config.docker.reuse and docker_reuse.suits_reuse(spec):
            return await self._start_reusable(spec)
        return await self._start(spec, snapshot)

    async def _start_reusable(self, spec: SandboxSpec) -> Box:
        name, image = _new_name(), (await self._images_of(spec))[MAIN]
        facts = await self.call(self.api.inspect_image, image)
        files = await self.new_files(spec)
        await asyncio.to_thread(docker_reuse.check_image, spec, files, facts["Config"] or {})
        host = docker_reuse.host_options(spec, self._is_podman)
        try:
            stdin = await self.call(self._run, name, image, spec, **host)
        except Exception:
            with suppress(SandboxError):
                await self.remove(name)
            raise
        return docker_reuse.ReusedContainer(self, name, spec, stdin, self._has_cgroups_v1)

    async def _start(self, spec: SandboxSpec, snapshot: str | None = None) -> Box:
        name = _new_name()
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
            box = await self._start(replace(spec, network=False))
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

    def _run(self, name: str, image: str, spec: SandboxSpec, **host: Any) -> socket.socket:
        """Starts a container that runs nothing, and returns its standard input."""
        main = spec.stack.services[MAIN] if spec.stack else Service()
        self._create(
            *(name, name, image, spec, host | {"network_mode": None if spec.network else "none"}),
            entrypoint=_IDLE,
            hostname="sandbox",
            stdin_open=True,
            working_dir=spec.workdir,
            environment=main.environment,
            user=main.user,
        )
        # Attached first, it never runs without an input that ends when this process dies.
        stdin = take_socket(self.api.attach_socket(name, {"stdin": 1, "stdout": 1, "stream": 1}))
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


def _new_name() -> str:
    return f"rollout-{secrets.token_hex(8)}"


def _usual_socket() -> str:
    paths = [os.path.expandvars(path) for path in _SOCKETS]
    if "podman" in os.path.basename(os.environ.get("HERMES_DOCKER_BINARY", "")):
        paths = [path for path in paths if path.endswith("podman.sock")]
    return "unix://" + next(filter(os.path.exists, paths), paths[0])
