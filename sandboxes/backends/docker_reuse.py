"""Containers that can be reused: their image is read-only, and they write to memory alone."""

import os
import socket
from typing import Any

from sandboxes import listing
from sandboxes.backend import Changes, Reader
from sandboxes.backends.docker_container import Container, Engine
from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.wire import quote

_WAY_OUT = "Set sandbox.docker.reuse=false"


def suits_reuse(spec: SandboxSpec) -> bool:
    return not (spec.network or spec.stack)


def check_image(spec: SandboxSpec, files: bytes, config: dict[str, Any]) -> None:
    """`files` is the image's listing, and `config` its settings."""
    if volumes := config.get("Volumes"):
        raise SandboxError(f"a reset cannot empty the image's volume {min(volumes)}. {_WAY_OUT}")
    if not files.endswith(b"\0end"):
        raise SandboxError(f"the image's files could not be listed with GNU find. {_WAY_OUT}")
    if listing.has_entries_in(files, str(spec.workdir)):
        raise SandboxError(
            f"a reused container would hide the image's files in {spec.workdir}. {_WAY_OUT}, or "
            "choose an empty workdir"
        )


def host_options(spec: SandboxSpec, is_podman: bool) -> dict[str, Any]:
    assert spec.disk_mb and spec.memory_mb
    options = f"exec,size={min(spec.disk_mb, spec.memory_mb)}m" + ",notmpcopyup" * is_podman
    return {"read_only": True, "tmpfs": dict.fromkeys(_in_memory(spec), options)}


def _in_memory(spec: SandboxSpec) -> list[str]:
    return sorted({os.path.normpath(str(spec.workdir)), "/tmp", "/var/tmp", "/run"})


class ReusedContainer(Container):
    def __init__(
        self, backend: Engine, name: str, spec: SandboxSpec, stdin: socket.socket, cgroups_v1: bool
    ) -> None:
        super().__init__(backend, name, spec, stdin)
        self._folders = _in_memory(spec)
        the_runtimes = ["/dev", "/dev/shm", "/dev/mqueue"] + ["/sys/fs/cgroup"] * cgroups_v1
        self.writable = (*self._folders, *the_runtimes)

    async def snapshot(self) -> None:
        """A commit would leave out all that it has written."""

    async def changes(self, read: Reader, limit: int) -> Changes | None:
        folders = " ".join(map(quote, self._folders))
        found = await read(f"command find {folders} -xdev -print0 && printf end", limit)
        *paths, last = os.fsdecode(found).split("\0")
        return Changes(written=sorted(set(paths))) if last == "end" else None
