"""Describes a sandbox that runs as Docker Compose would run it, with services beside it.

There is no way here to name a path, device, port or namespace of the host.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from pathlib import PurePosixPath
from typing import TypeVar

T = TypeVar("T")

MAIN = "main"
"""The service that is the sandbox itself."""


@dataclass(frozen=True)
class HealthCheck:
    command: Sequence[str]
    """An empty one turns off the image's check."""
    timeout: float = 30
    """Seconds for one try."""
    patience: float = 90
    """Seconds after which a failed try is the last."""

    @classmethod
    def of(cls, kind: str, words: Sequence[str], timeout: float, patience: float) -> "HealthCheck":
        """From a test as Docker writes it, which begins with CMD, CMD-SHELL or NONE."""
        commands = {"CMD": words, "CMD-SHELL": ["sh", "-c", *words], "NONE": []}
        if kind not in commands:
            raise ValueError(f"a health check's test must begin with {' or '.join(commands)}")
        return cls(commands[kind], timeout, patience)


@dataclass(frozen=True)
class Mount:
    target: str
    volume: str | None = None
    """A volume of this sandbox alone, which its services share by name."""
    path: str | None = None
    """Or else a file or folder of `Stack.files`, where "." is all of them."""
    read_only: bool = False


@dataclass(frozen=True)
class Service:
    """A field left at None takes the image's setting. For `MAIN`, the image is the spec's."""

    image: str | None = None
    dockerfile: str | None = None
    context: str = "."
    """The folder of `Stack.files` that the Dockerfile is built with."""
    entrypoint: Sequence[str] | None = None
    command: Sequence[str] | None = None
    """For `MAIN`, None is a command that waits for ever."""
    environment: Mapping[str, str] = field(default_factory=dict)
    user: str | None = None
    workdir: str | None = None
    hostname: str | None = None
    networks: Mapping[str, Sequence[str]] = field(default_factory=lambda: {"default": ()})
    """The networks that it joins, each with its further names there."""
    dns: Sequence[str] = ()
    extra_hosts: Sequence[str] = ()
    mounts: Sequence[Mount] = ()
    tmpfs: Sequence[str] = ()
    shm_mb: int | None = None
    cpus: float | None = None
    memory_mb: int | None = None
    """This and `cpus` default to the sandbox's own limits."""
    terminal: bool = False
    restarts: bool = False
    health: HealthCheck | None = None
    ports: Sequence[int] = ()
    """Without a health check, the sandbox waits a while for it to listen on these, or any."""
    after: Mapping[str, str] = field(default_factory=dict)
    """Services that must first be `started`, `healthy` or `completed_successfully`."""


@dataclass(frozen=True)
class Stack:
    services: Mapping[str, Service] = field(default_factory=lambda: {MAIN: Service()})
    files: Mapping[str, bytes] = field(default_factory=dict)
    """What the services mount or are built with. Each sandbox gets a copy."""
    modes: Mapping[str, int] = field(default_factory=dict)
    """As `SandboxSpec.build_modes`, for `files`."""
    closed_networks: Sequence[str] = ()
    """These lead nowhere, even if the sandbox has a network."""
    open_folders: Sequence[str] = ()
    """Made in `MAIN`, where any user can write to them."""
    shell_user: str | None = None
    """Who runs the sandbox's commands. None is the user of `MAIN`."""
    inherits_workdir: bool = True
    """The shell starts in the working directory of `MAIN`, and not in the spec's."""
    optional: bool = False
    """Back ends other than docker may ignore the stack. Otherwise they refuse it."""

    def __post_init__(self) -> None:
        if MAIN not in self.services:
            raise ValueError(f"there must be a service called {MAIN}")
        for name, service in self.services.items():
            if unknown := service.after.keys() - self.services.keys():
                raise ValueError(f"{name} depends on {min(unknown)}, which is not a service")
        try:
            TopologicalSorter({name: s.after for name, s in self.services.items()}).prepare()
        except CycleError as error:
            raise ValueError(f"{' and '.join(error.args[1][1:])} depend on each other") from None
        self._check_mounts([m for service in self.services.values() for m in service.mounts])

    def _check_mounts(self, mounts: list[Mount]) -> None:
        names = {PurePosixPath(name) for name in (*self.files, *self.modes)}
        known = {*names, *(folder for name in names for folder in name.parents)}
        writable = {PurePosixPath(m.path) for m in mounts if m.path and not m.read_only}
        for path in (PurePosixPath(mount.path) for mount in mounts if mount.path):
            if path not in known or path.is_absolute() or ".." in path.parts:
                raise ValueError(f"{path} cannot be mounted: it is not among the task's own files")
            # A service could put a link there, which the engine would follow on the host.
            if outer := writable.intersection(path.parents):
                raise ValueError(f"{path} cannot be mounted while {min(outer)} is mounted writable")


def below(folder: str, entries: Mapping[str, T]) -> dict[str, T]:
    """The entries that lie in a folder, by their paths from there."""
    prefix = "" if folder == "." else f"{folder}/"
    return {name[len(prefix) :]: v for name, v in entries.items() if name.startswith(prefix)}
