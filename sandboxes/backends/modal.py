"""Sandboxes on Modal, as Sandboxes of one App."""

import asyncio
import math
import os
from collections.abc import AsyncGenerator, Mapping
from contextlib import suppress

import modal
from modal.container_process import ContainerProcess
from modal.exception import Error, NotFoundError, ResourceExhaustedError
from modal.stream_type import StreamType
from modal.types import SandboxTerminationReason as Reason
from modal_proto.api_pb2 import RPCRetryPolicy

from sandboxes.backends import cloud, images
from sandboxes.backends.cloud import CloudBackend, CloudBox, follow_patiently, patiently
from sandboxes.backends.relay import Remote
from sandboxes.interface import SandboxSpec

APP = "rollout-cluster"
_SNAPSHOT = "im-"
_IDLE = ("bash", "--norc", "-c", "exec 3<> <(:); while :; do read -u 3; done")
_FROM_INSIDE = (Reason.EXITED, Reason.FAILED, Reason.MEMORY_LIMIT, Reason.MEMORY_THRASHING)


class ModalProcess:
    def __init__(self, process: ContainerProcess[bytes]) -> None:
        self._process = process

    def output(self) -> AsyncGenerator[bytes, None]:
        return follow_patiently(self._process.stdout.__aiter__)  # The reader keeps its offset.

    async def send(self, data: bytes) -> None:
        try:
            self._process.stdin.write(data)
            await patiently(self._process.stdin.drain.aio)
        except Error:
            if await patiently(self._process.poll.aio) is None:
                raise

    async def hang_up(self) -> None:
        self._process.stdin.write_eof()
        await patiently(self._process.stdin.drain.aio)


class ModalBox(CloudBox):
    def __init__(self, backend: CloudBackend, spec: SandboxSpec, sandbox: modal.Sandbox) -> None:
        super().__init__(backend, spec)
        self._sandbox = sandbox

    async def execute(self, argv: list[str]) -> Remote:
        process = await patiently(
            self._sandbox.exec.aio, *argv, text=False, stderr=StreamType.DEVNULL, workdir="/"
        )
        return ModalProcess(process)

    async def stopped_from_inside(self) -> bool:
        return (await patiently(self._sandbox.status.aio)).termination_reason in _FROM_INSIDE

    async def snapshot(self) -> str | None:
        seconds = math.ceil(self.backend.config.setup_seconds)
        async with self.backend.asking(seconds):
            image = await patiently(
                self._sandbox.snapshot_filesystem.aio, seconds, ttl=cloud.SNAPSHOT_SECONDS
            )
        return image.object_id

    async def terminate(self) -> None:
        try:
            with suppress(NotFoundError):
                await patiently(self._sandbox.terminate.aio)
        finally:
            await self._sandbox.detach.aio()


class ModalBackend(CloudBackend):
    secrets = ("MODAL_TOKEN_ID", "MODAL_TOKEN_SECRET")

    async def open(self) -> Mapping[str, str]:
        # The SDK would wait by itself, without end and on the policy's time.
        os.environ["MODAL_MAX_THROTTLE_WAIT"] = "0"
        self._images = images.Images(self._build)
        advice = "Modal needs MODAL_TOKEN_ID and MODAL_TOKEN_SECRET, or `modal token new`."
        async with self.asking(advice=advice):
            self._app = await patiently(modal.App.lookup.aio, APP, create_if_missing=True)
        return {"processes": "is not enforced", "disk_mb": cloud.PER_FILE}

    def retry_after(self, error: Exception) -> float | None:
        # The public `details` is deprecated, and has no successor.
        for detail in getattr(error, "_grpc_details", None) or ():
            if isinstance(detail, RPCRetryPolicy):
                return detail.retry_after_secs
        return 0 if isinstance(error, ResourceExhaustedError) else None

    async def launch(self, spec: SandboxSpec, snapshot: str | None) -> CloudBox:
        assert spec.cpus and spec.memory_mb
        built = None if snapshot else await self._images.get(spec)
        async with self.asking(self.config.setup_seconds):
            sandbox = await modal.Sandbox.create.aio(
                *_IDLE,
                app=self._app,
                image=built or modal.Image.from_id(str(snapshot)),
                tags=self.labels,
                timeout=self.config.cloud.lifetime_seconds,
                region=self.config.cloud.region,
                # A request and a limit. A lone number would be a request alone.
                cpu=(spec.cpus, spec.cpus),
                memory=(spec.memory_mb, spec.memory_mb),
                block_network=not spec.network,
            )
        return ModalBox(self, spec, sandbox)

    async def inventory(self) -> Mapping[str, str]:
        async def listing() -> list[modal.Sandbox]:
            return [found async for found in modal.Sandbox.list.aio(app_id=self._app.app_id)]

        async with self.asking():
            sandboxes = await patiently(listing)
            tags = await asyncio.gather(*(patiently(sandbox.get_tags.aio) for sandbox in sandboxes))
        owners = (labels.get(cloud.OWNER_LABEL) for labels in tags)
        return {s.object_id: owner for s, owner in zip(sandboxes, owners, strict=True) if owner}

    async def remove(self, handle: str) -> None:
        async with self.asking():
            with suppress(NotFoundError):
                if handle.startswith(_SNAPSHOT):
                    await patiently(modal.Image.objects.delete.aio, handle)
                else:
                    await patiently(modal.Sandbox.from_id(handle).terminate.aio)

    async def _build(self, name: str, spec: SandboxSpec) -> modal.Image:
        """Modal caches builds by their content, so the name is of no use to it."""
        async with self.asking(self.config.setup_seconds):
            # An image's own entry point would run in place of the idle command.
            if tag := images.reference(spec):
                return await modal.Image.from_registry(tag).entrypoint([]).build.aio(self._app)
            async with images.build_folder(spec) as folder:
                image = modal.Image.from_dockerfile(folder / "Dockerfile", context_dir=folder)
                return await image.entrypoint([]).build.aio(self._app)
