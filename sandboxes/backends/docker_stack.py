"""Starts the containers, networks and volumes of one sandbox's stack. It blocks while it does.

No service reaches further than the sandbox may, publishes a port, or mounts anything of the host.
"""

import io
import posixpath
import tarfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from graphlib import TopologicalSorter
from typing import Any

import docker
from docker.errors import APIError

from sandboxes.backends.docker_health import Starting, check_of, listens_on
from sandboxes.backends.docker_leftovers import NETWORK, VOLUME
from sandboxes.interface import SandboxSpec
from sandboxes.quota import OverQuota
from sandboxes.stack import MAIN, HealthCheck, Service, Stack, below

HAND_OVER_SECONDS = 10
_WAIT = ["sh", "-c", "while :; do sleep infinity; done"]
_IS_WAITING = """for file in /proc/[0-9]*/cmdline; do
  mapfile -d '' words <"$file" && [[ ${words[*]} == 'sleep infinity' ]] && exit
done; exit 1"""
# An internal network alone would still lead to the host, at the bridge's own address.
_WITHOUT_HOST = {"com.docker.network.bridge.inhibit_ipv4": "true"}


def sources(spec: SandboxSpec) -> dict[str, SandboxSpec]:
    """For each service, a spec that names its image."""
    stack, found = spec.stack or Stack(), {MAIN: spec}
    for name, service in stack.services.items():
        if name != MAIN:
            found[name] = replace(
                spec,
                image=service.image,
                dockerfile=service.dockerfile,
                build_context=below(service.context, stack.files),
                build_modes=below(service.context, stack.modes),
            )
    return found


def settled(spec: SandboxSpec, stack: Stack, image: Mapping[str, Any]) -> SandboxSpec:
    """Fills in the shell's user and directory, where they are the image's."""
    main = stack.services[MAIN]
    user = stack.shell_user or main.user or image.get("User") or "root"
    inherited = main.workdir or image.get("WorkingDir") or "/"
    workdir = inherited if stack.inherits_workdir else spec.workdir
    return replace(spec, workdir=workdir, stack=replace(stack, shell_user=user))


def has_closed_network(spec: SandboxSpec) -> bool:
    stack = spec.stack or Stack()
    return bool(stack.closed_networks) or (len(stack.services) > 1 and not spec.network)


def is_idle(stack: Stack, image: Mapping[str, Any]) -> bool:
    """Whether the stack is one container that runs nothing, and so is like any other sandbox."""
    main = stack.services[MAIN]
    bare = Service(environment=main.environment, user=main.user, workdir=main.workdir)
    runs = image.get("Entrypoint") or check_of(image)
    return len(stack.services) == 1 and main == bare and not runs


def archive(files: Mapping[str, bytes], modes: Mapping[str, int]) -> bytes:
    """A name with a mode and no content is a folder."""
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w") as tar:
        for name in sorted({*files, *modes}):
            member = tarfile.TarInfo(name.lstrip("/"))
            member.type = tarfile.REGTYPE if name in files else tarfile.DIRTYPE
            member.mode, member.size = modes.get(name, 0o644), len(files.get(name, b""))
            tar.addfile(member, io.BytesIO(files.get(name, b"")))
    return data.getvalue()


@dataclass
class Launch:
    api: docker.APIClient
    name: str
    """That of the main container. The other names begin with it."""
    spec: SandboxSpec
    stack: Stack
    images: Mapping[str, Mapping[str, Any]]
    """What the engine says of each service's image."""
    labels: dict[str, str]
    deadline: float
    create: Callable[..., None]
    """Creates a container under the back end's limits."""
    made: list[str] = field(default_factory=list)
    """Handles, each noted before it is asked for. Remove them in reverse."""

    def run(self) -> None:
        services = self.stack.services
        # Alone, a container needs no network of its own, of which an engine has few.
        wanted = {network for service in services.values() for network in service.networks}
        if len(services) > 1 or wanted & {*self.stack.closed_networks}:
            for network in wanted:
                self._make_network(network)
        self._make_volumes()
        started: dict[str, Starting] = {}
        for name in TopologicalSorter({n: s.after for n, s in services.items()}).static_order():
            for other, condition in services[name].after.items():
                started[other].wait_until(condition)
            container = self._create(name, services[name])
            self.api.start(container)
            health = services[name].health or check_of(self.images[name]["Config"])
            started[name] = Starting(self.api, name, container, health, self.deadline)
        if services[MAIN].command is None:
            # An entry point usually prepares something, and then runs the command.
            waits = HealthCheck(["bash", "-c", _IS_WAITING], patience=HAND_OVER_SECONDS)
            started[MAIN].passes(waits)
        started[MAIN].passes(HealthCheck(["mkdir", "-p", str(self.spec.workdir)], patience=0))
        ending = {
            other
            for service in services.values()
            for other, condition in service.after.items()
            if condition == "completed_successfully"
        }
        for name in started.keys() - ending:
            if name != MAIN and not started[name].health:
                started[name].passes(listens_on(services[name].ports))
            started[name].wait_until("healthy")

    def _own(self, name: str) -> str:
        return f"{self.name}-{name}"

    def _is_closed(self, network: str) -> bool:
        return not self.spec.network or network in self.stack.closed_networks

    def _make_network(self, network: str) -> None:
        closed = {"internal": True, "options": _WITHOUT_HOST} if self._is_closed(network) else {}
        self.made.append(NETWORK + self._own(network))
        try:
            self.api.create_network(self._own(network), "bridge", labels=self.labels, **closed)
        except APIError as error:
            if "address pool" in str(error.explanation):
                more = "Give it more with default-address-pools in daemon.json"
                raise OverQuota("Docker", f"it has no addresses for a network. {more}") from error
            raise

    def _make_volumes(self) -> None:
        mounts = [mount for service in self.stack.services.values() for mount in service.mounts]
        for volume in {mount.volume for mount in mounts if mount.volume}:
            self._make_volume(self._own(f"volume-{volume}"))
        if any(mount.path for mount in mounts):
            self._copy = self._make_volume(volume := self._own("files"))
            # The engine writes to a volume only through a container, which need not run.
            self.made.append(carrier := self._own("carrier"))
            host = {"binds": [f"{volume}:/.files"], "network_mode": "none"}
            self.create(carrier, self.images[MAIN]["Id"], self.spec, host, command=["true"])
            self.api.put_archive(carrier, "/.files", archive(self.stack.files, self.stack.modes))

    def _make_volume(self, name: str) -> str:
        self.made.append(VOLUME + name)
        return self.api.create_volume(name, labels=self.labels)["Mountpoint"]

    def _create(self, name: str, service: Service) -> str:
        container = self.name if name == MAIN else self._own(f"service-{name}")
        joined = [
            (self._own(network), [name, *aliases])
            for network, aliases in service.networks.items()
            if NETWORK + self._own(network) in self.made
        ]
        offline = all(map(self._is_closed, service.networks))
        host: dict[str, Any] = {
            "network_mode": joined[0][0] if joined else "none" if offline else None,
            # Otherwise the engine would look up outside names on the container's behalf.
            "dns": list(service.dns) or (["127.0.0.1"] if offline and joined else None),
            "extra_hosts": list(service.extra_hosts),
            "binds": self._binds(service),
            "tmpfs": list(service.tmpfs),
            "shm_size": service.shm_mb and service.shm_mb << 20,
            "log_config": {"type": "json-file", "config": {"max-size": "1m"}},
            "restart_policy": {"Name": "on-failure"} if service.restarts else None,
        }
        first = {net: self.api.create_endpoint_config(names) for net, names in joined[:1]}
        limits = replace(
            self.spec,
            cpus=service.cpus or self.spec.cpus,
            memory_mb=service.memory_mb or self.spec.memory_mb,
        )
        self.made.append(container)
        self.create(
            *(container, self.images[name]["Id"], limits, host),
            entrypoint=service.entrypoint,
            command=_WAIT if name == MAIN and service.command is None else service.command,
            environment=dict(service.environment),
            user=service.user,
            working_dir=service.workdir,
            hostname=service.hostname or ("sandbox" if name == MAIN else None),
            volumes=[mount.target for mount in service.mounts if not (mount.volume or mount.path)],
            detach=True,
            tty=service.terminal,
            stdin_open=service.terminal,
            networking_config=self.api.create_networking_config(first),
        )
        for network, names in joined[1:]:
            self.api.connect_container_to_network(container, network, aliases=names)
        return container

    def _binds(self, service: Service) -> list[str]:
        binds = []
        for mount in service.mounts:
            if mount.volume:
                source = self._own(f"volume-{mount.volume}")
            elif mount.path:
                source = posixpath.normpath(f"{self._copy}/{mount.path}")
            else:
                continue
            binds.append(f"{source}:{mount.target}:{'ro' if mount.read_only else 'rw'}")
        return binds
