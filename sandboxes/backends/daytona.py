"""Sandboxes on Daytona, through version 2 of its API."""

import asyncio
import base64
import math
import time
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing, suppress
from typing import cast

from daytona import AsyncDaytona, AsyncDaytonaV2Client, DaytonaConfig
from daytona.v2 import AsyncProcessHandle, AsyncSandbox, Resources, StreamLogEvent, errors

from sandboxes.backend import BoxBroken
from sandboxes.backends import cloud, images
from sandboxes.backends.cloud import CloudBackend, CloudBox, follow_patiently, patiently
from sandboxes.backends.relay import Remote
from sandboxes.interface import SandboxError, SandboxSpec

_SNAPSHOT = "img_"
_GONE = (
    errors.ProcessNotFoundError,
    errors.ProcessTerminalError,
    errors.StdinClosedError,
    errors.StdinUnavailableError,
)
_RECONNECTIONS = 3
_STEADY_SECONDS = 10
# Each open channel holds a connection, and the SDK would stop at a hundred.
_CONNECTIONS = 1 << 16


class DaytonaProcess:
    def __init__(self, handle: AsyncProcessHandle) -> None:
        self._handle = handle
        self._cursor: str | None = None

    def output(self) -> AsyncGenerator[bytes, None]:
        return follow_patiently(self._follow)

    async def _follow(self) -> AsyncGenerator[bytes, None]:
        """Follows the log, and takes it up again where a dropped connection left it."""
        failures = 0
        while True:
            began = time.monotonic()
            log = self._handle.stream_logs(cursor=self._cursor, encoding="base64")
            try:
                async with aclosing(cast(AsyncGenerator[StreamLogEvent, None], log)) as events:
                    async for event in events:
                        if event.type == "warning":
                            raise SandboxError(f"daytona dropped unread output: {event.message}")
                        self._cursor, failures = event.cursor, 0
                        if event.type == "log" and event.frame.channel == "stdout":
                            yield base64.b64decode(event.frame.data)
                return
            except (errors.ConnectionError, errors.ClientTimeoutError):
                failures = 1 if time.monotonic() - began > _STEADY_SECONDS else failures + 1
                if failures > _RECONNECTIONS:
                    raise
                await asyncio.sleep(0.5 * (failures - 1))

    async def send(self, data: bytes) -> None:
        with suppress(*_GONE):
            await patiently(self._handle.write_stdin, data)

    async def hang_up(self) -> None:
        await patiently(self._handle.close_stdin)


class DaytonaBox(CloudBox):
    backend: "DaytonaBackend"

    def __init__(self, backend: CloudBackend, spec: SandboxSpec, sandbox: AsyncSandbox) -> None:
        super().__init__(backend, spec)
        self._sandbox = sandbox

    async def execute(self, argv: list[str]) -> Remote:
        try:
            handle = await patiently(
                self._sandbox.process.start, argv=argv, cwd="/", user="root", stdin="open"
            )
        except errors.ProcessStartFailedError as error:
            raise BoxBroken("the sandbox cannot start a process") from error
        return DaytonaProcess(handle)

    async def snapshot(self) -> str | None:
        async with self.backend.asking(self.backend.config.setup_seconds):
            image = await patiently(
                self._sandbox.capture_image, idle_expiry_seconds=cloud.SNAPSHOT_SECONDS
            )
            return await self.backend.ready(image.id)

    async def terminate(self) -> None:
        with suppress(errors.NotFoundError):
            await patiently(self._sandbox.delete)


class DaytonaBackend(CloudBackend):
    secrets = ("DAYTONA_API_KEY", "DAYTONA_JWT_TOKEN")
    _client: AsyncDaytona | None = None
    _api: AsyncDaytonaV2Client

    async def open(self) -> Mapping[str, str]:
        self._images = images.Images(self._register)
        async with self.asking(advice="Daytona needs a valid DAYTONA_API_KEY."):
            self._client = AsyncDaytona(DaytonaConfig(connection_pool_maxsize=_CONNECTIONS))
            self._api = self._client.v2
            await patiently(self._api.list, limit=1)
        return {"cpus": "is rounded up to a whole number", "processes": "is not enforced"}

    def retry_after(self, error: Exception) -> float | None:
        if not isinstance(error, errors.RateLimitError):  # An organization's limits are one too.
            return None
        return error.retry_after_seconds or (error.retry_after_ms or 0) / 1000

    async def launch(self, spec: SandboxSpec, snapshot: str | None) -> CloudBox:
        assert spec.cpus
        image = snapshot or await self._images.get(spec)
        cores = math.ceil(spec.cpus) / 2  # Each of its cores is two of the sandbox's CPUs.
        settings, seconds = self.config.cloud, math.ceil(self.config.setup_seconds)
        async with self.asking(seconds + cloud.REQUEST_SECONDS):
            try:
                sandbox = await self._api.create(
                    image,
                    labels=self.labels,
                    resources=Resources(
                        cpu=cores,
                        cpu_max=cores,
                        memory_mib=spec.memory_mb,
                        memory_max_mib=spec.memory_mb,
                        disk_mib=spec.disk_mb,
                        disk_max_mib=spec.disk_mb,
                    ),
                    network_policy={"block_all": not spec.network},
                    persistent=False,
                    lifecycle_policy={
                        "timeout_seconds": settings.lifetime_seconds,
                        "on_timeout": "delete",
                    },
                    region=settings.region,
                    wait_seconds=seconds,
                    create_timeout_seconds=seconds,
                )
            except errors.SandboxTerminalStateError as error:
                await self.remove(error.sandbox_id)
                raise
        if sandbox.state != "started":
            await self.remove(sandbox.id)
            raise SandboxError(f"daytona: the sandbox did not start, and was {sandbox.state}")
        return DaytonaBox(self, spec, sandbox)

    async def inventory(self) -> Mapping[str, str]:
        async def listing() -> dict[str, str]:
            return {
                sandbox.id: owner
                async for sandbox in self._api.iter()
                if (owner := (sandbox.labels or {}).get(cloud.OWNER_LABEL))
                and sandbox.state not in ("destroying", "destroyed")
            }

        async with self.asking():
            return await patiently(listing)

    async def remove(self, handle: str) -> None:
        async with self.asking():
            with suppress(errors.NotFoundError):
                owner = self._api.images if handle.startswith(_SNAPSHOT) else self._api
                await patiently(owner.delete, handle)

    async def close(self) -> None:
        if self._client:
            await self._client.close()

    async def ready(self, image_id: str) -> str:
        """Waits for an image. One that has failed is deleted, so that its name is free again."""
        seconds = self.config.setup_seconds
        image = await patiently(self._api.images.get, image_id, wait="ready", timeout=seconds)
        if image.status != "ready":
            with suppress(errors.DaytonaError):
                await patiently(self._api.images.delete, image.id)
            raise SandboxError(f"daytona could not make the image: {image.error or image.status}")
        return image.id

    async def _register(self, name: str, spec: SandboxSpec) -> str:
        service, region = self._api.images, self.config.cloud.region
        async with self.asking(self.config.setup_seconds):
            with suppress(errors.NotFoundError):
                return await self.ready(name)
            with suppress(errors.ImageNameTakenError):  # Another pool was quicker.
                if tag := images.reference(spec):
                    await service.pull(tag, name=name, region=region, wait=False)
                else:
                    async with images.build_folder(spec) as folder:
                        await service.build_from_context(folder, name=name, region=region)
            return await self.ready(name)
