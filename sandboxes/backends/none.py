"""The back end of a run that may start no sandbox."""

from collections.abc import Mapping

from sandboxes.backend import Backend, Box
from sandboxes.interface import SandboxError, SandboxSpec


class NoBackend(Backend):
    async def open(self) -> Mapping[str, str]:
        return {}

    async def start(self, spec: SandboxSpec, snapshot: str | None = None) -> Box:
        raise SandboxError("a sandbox was used, and sandbox=none forbids one. Set sandbox=local")
