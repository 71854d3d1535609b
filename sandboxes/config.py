"""The run's sandbox settings. They hold no secrets, so they are safe to save and to print."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from sandboxes.interface import SandboxSpec
from sandboxes.quota import QUOTA_SECONDS

# Each is imported on first use, because most need an SDK of their own.
BACKENDS = {
    "local": "sandboxes.backends.local:LocalBackend",
    "docker": "sandboxes.backends.docker:DockerBackend",
    "ssh": "sandboxes.backends.ssh:SshBackend",
    "singularity": "sandboxes.backends.singularity:SingularityBackend",
    "modal": "sandboxes.backends.modal:ModalBackend",
    "daytona": "sandboxes.backends.daytona:DaytonaBackend",
    "vercel_sandbox": "sandboxes.backends.vercel_sandbox:VercelBackend",
    "none": "sandboxes.backends.none:NoBackend",
}
DEFAULT_IMAGE = "nikolaik/python-nodejs:python3.11-nodejs20"


def backend_path(name: str) -> str:
    """Returns the `module:Class` of a back end, given that or a built-in name."""
    if name not in BACKENDS and not re.fullmatch(r"\w+(\.\w+)*:\w+", name):
        raise ValueError(f"backend {name!r} is not one of {', '.join(BACKENDS)}, or module:Class")
    return BACKENDS.get(name, name)


def fill_from_environment(values: Any, variables: Mapping[str, str]) -> Any:
    """Gives each field that is absent or None the value of its variable, if that is set."""
    if not isinstance(values, Mapping):
        return values
    found = {
        field: os.environ[name]
        for field, name in variables.items()
        if values.get(field) is None and os.environ.get(name)
    }
    return {**values, **found}


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid")


class LocalSettings(Settings):
    folder: str | None = None
    """Where sandboxes keep their pipes and, when not isolated, their files."""
    volumes: list[str] | None = None
    """Folders of the host that sandboxes can read, as `path` or `host:sandbox`."""
    reuse: bool = False
    """Resets an isolated sandbox for the next episode, in place of starting a new one."""

    @model_validator(mode="before")
    @classmethod
    def _fill(cls, values: Any) -> Any:
        return fill_from_environment(values, {"folder": "TERMINAL_SANDBOX_DIR"})


class DockerSettings(Settings):
    host: str | None = None
    """The engine's address. Unset: DOCKER_HOST, then Docker's socket, then podman's."""
    forward_env: list[str] = []
    """Names of the host's variables that containers may see."""
    volumes: list[str] = []
    """`host:container[:ro]` pairs, shared by all episodes."""
    mount_cwd: bool = False
    """Mounts the pool's current directory as the working directory of every episode."""
    storage_quota: bool = False
    """Says that the engine's storage takes a size for each container, as XFS with pquota does."""
    reuse: bool = False
    """Resets a container for the next episode. Its image is then read-only."""

    @model_validator(mode="before")
    @classmethod
    def _fill(cls, values: Any) -> Any:
        variables = {
            "forward_env": "TERMINAL_DOCKER_FORWARD_ENV",
            "volumes": "TERMINAL_DOCKER_VOLUMES",
            "mount_cwd": "TERMINAL_DOCKER_MOUNT_CWD_TO_WORKSPACE",
        }
        return fill_from_environment(values, variables)

    @field_validator("forward_env", "volumes", mode="before")
    @classmethod
    def _split(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if value.lstrip().startswith("["):
            return json.loads(value)
        return [part.strip() for part in value.split(",") if part.strip()]

    @model_validator(mode="after")
    def _check(self) -> Self:
        writable = [v for v in self.volumes if "ro" not in v.rpartition(":")[2].split(",")]
        if self.reuse and (writable or self.mount_cwd):
            shared = f"the volume {writable[0]}" if writable else "mount_cwd"
            raise ValueError(f"reuse cannot go with {shared}, which a reset might empty")
        return self


class SshSettings(Settings):
    host: str | None = None
    """The machine that runs the sandboxes."""
    user: str | None = None
    """The login. Unset: what ~/.ssh/config says, or your own name."""
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    """Unset: what ~/.ssh/config says, or 22."""
    key: str | None = None
    """The path of a private key. Unset: the agent and the usual keys."""
    known_hosts: str | None = None
    """The file that vouches for the host's key. Unset: ~/.ssh/known_hosts."""
    folder: str = "/tmp"
    """Like `local.folder`, on the remote host."""

    @model_validator(mode="before")
    @classmethod
    def _fill(cls, values: Any) -> Any:
        fields = ("host", "user", "port", "key")
        return fill_from_environment(values, {f: f"TERMINAL_SSH_{f.upper()}" for f in fields})


class SingularitySettings(Settings):
    program: str | None = None
    """Unset: apptainer, then singularity, on PATH."""
    folder: str = "~/.cache/rollout-cluster/singularity"
    """Where images are kept, and each sandbox's overlay and pipes."""

    @model_validator(mode="before")
    @classmethod
    def _fill(cls, values: Any) -> Any:
        return fill_from_environment(values, {"folder": "TERMINAL_SANDBOX_DIR"})


class CloudSettings(Settings):
    """For modal, daytona and vercel_sandbox, whose SDKs read their credentials themselves."""

    lifetime_seconds: PositiveInt = 3600
    """The vendor ends a sandbox of this age, so that a dead run stops costing money."""
    region: str | None = None
    """One of the vendor's region names. Unset: the vendor's choice."""


class SandboxConfig(Settings):
    backend: str = "local"
    """A built-in name, which `sandbox=NAME` sets, or the `module:Class` of your own Backend."""
    pools: PositiveInt = 1
    """Pool actors at the start, and the fewest that the run keeps."""
    max_pools: PositiveInt | None = None
    """The most that it grows to. None never asks the autoscaler, and takes any node that joins."""
    max_per_node: PositiveInt = 256
    """Warm, leased and closing sandboxes on one node, shared out among its pools."""
    warm: NonNegativeInt = 4
    """How many started sandboxes each pool keeps ready."""
    lease_seconds: PositiveFloat = 300
    """A sandbox whose borrower stops renewing it is destroyed after this long."""
    setup_seconds: PositiveFloat = 600
    """For a set-up command, a snapshot, or a silence in a build."""
    quota_seconds: PositiveFloat = QUOTA_SECONDS
    """A call's wait for a cloud's or web provider's quota. Keep it under `cluster.call_timeout`."""
    isolate: bool = True
    """False runs the policy's commands directly on the local or ssh host."""

    image: str | None = None
    """For tasks that name none. Unset: the back end's default."""
    workdir: str = "/workspace"
    """Where a sandbox's shell starts."""
    cpus: PositiveFloat = 1
    """Cores for each sandbox, where the back end enforces it."""
    memory_mb: PositiveInt = 5120
    """Memory for each sandbox. At least 16."""
    processes: PositiveInt = 512
    """Processes and threads in each sandbox."""
    disk_mb: PositiveInt = 51200
    """Files in each sandbox."""
    network: bool = False
    """Whether sandboxes have a network, where the task does not say."""

    local: LocalSettings = Field(default_factory=LocalSettings)
    docker: DockerSettings = Field(default_factory=DockerSettings)
    ssh: SshSettings = Field(default_factory=SshSettings)
    singularity: SingularitySettings = Field(default_factory=SingularitySettings)
    cloud: CloudSettings = Field(default_factory=CloudSettings)

    @model_validator(mode="before")
    @classmethod
    def _fill(cls, values: Any) -> Any:
        variables = {
            "backend": "TERMINAL_ENV",
            "lease_seconds": "TERMINAL_LIFETIME_SECONDS",
            "workdir": "TERMINAL_CWD",
            "cpus": "TERMINAL_CONTAINER_CPU",
            "memory_mb": "TERMINAL_CONTAINER_MEMORY",
            "disk_mb": "TERMINAL_CONTAINER_DISK",
        }
        values = fill_from_environment(values, variables)
        if not isinstance(values, Mapping):
            return values
        backend = str(values.get("backend")).upper()
        image = "VERCEL_RUNTIME" if backend == "VERCEL_SANDBOX" else f"{backend}_IMAGE"
        return fill_from_environment(values, {"image": f"TERMINAL_{image}"})

    @model_validator(mode="after")
    def _check(self) -> Self:
        backend_path(self.backend)
        if (self.max_pools or self.pools) < self.pools:
            raise ValueError(f"max_pools={self.max_pools} is below pools={self.pools}")
        if self.backend == "ssh" and not self.ssh.host:
            raise ValueError("the ssh back end needs sandbox.ssh.host or TERMINAL_SSH_HOST")
        if not self.ssh.folder.startswith("/"):
            raise ValueError(f"ssh.folder must be an absolute path, not {self.ssh.folder!r}")
        if self.image and self.backend in ("local", "ssh"):
            raise ValueError(f"{self.backend} sandboxes run the host's programs, and take no image")
        self.resolve(SandboxSpec())
        return self

    @property
    def saves_state(self) -> bool:
        """Whether these sandboxes can be saved, and restored on another node."""
        return self.backend == "docker" or (self.backend == "local" and self.isolate)

    def resolve(self, spec: SandboxSpec) -> SandboxSpec:
        """Fills the fields that a task left at None, and refuses values that cannot work."""
        limits = ("cpus", "memory_mb", "processes", "disk_mb")
        unset = [f for f in ("workdir", "network", *limits) if getattr(spec, f) is None]
        if spec.image is None and spec.dockerfile is None:
            unset.append("image")
        spec = replace(spec, **{field: getattr(self, field) for field in unset})
        if not str(spec.workdir).startswith("/") or ".." in str(spec.workdir).split("/"):
            raise ValueError(f"workdir must be an absolute path without '..', not {spec.workdir!r}")
        for field, least in zip(limits, (0.01, 16, 16, 1), strict=True):
            if getattr(spec, field) < least:
                raise ValueError(f"{field} must be at least {least}, not {getattr(spec, field)}")
        return spec
