"""Sandboxes on Vercel, each one session of a sandbox that does not persist."""

import math
import secrets
import subprocess
from collections.abc import AsyncGenerator, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import anyio
import httpx2
from vercel import sandbox as vercel

from sandboxes.backend import BoxBroken
from sandboxes.backends import cloud, relay
from sandboxes.backends.cloud import CloudBackend, CloudBox
from sandboxes.backends.relay import Remote
from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.quota import OverQuota, retry_after_seconds

_PREFIX = "rollout-cluster-"
_MB_PER_CPU = 2048
# The SDK takes images alone. These are the ones that Vercel names for its former runtimes.
_RUNTIMES = {
    "node22": "vercel/sandbox/node:22",
    "node24": "vercel/sandbox/node:24",
    "python3.13": "vercel/sandbox/python:3.14",
}


class VercelProcess:
    def __init__(self, process: vercel.Process) -> None:
        assert process.stdin and process.stdout
        self._stdin = process.stdin
        self._stdout = process.stdout

    async def output(self) -> AsyncGenerator[bytes, None]:
        # The SDK reads a line, which the policy could make endless, or an exact amount.
        async with self._stdout:
            while header := (await self._stdout.read(relay.HEADER)).encode():
                yield header + (await self._stdout.read(relay.body_size(header))).encode()

    async def send(self, data: bytes) -> None:
        try:
            with suppress(anyio.BrokenResourceError):
                await self._stdin.send(data)
        except vercel.SandboxStdinError as error:
            # A gateway's own 504 cannot say how much the process has taken.
            match error.cause:
                case vercel.SandboxApiError(status_code=504, data={"error": {"bytesWritten": _}}):
                    raise BoxBroken("the process does not read its input") from error
            raise

    async def hang_up(self) -> None:
        await self._stdin.aclose()


class VercelBox(CloudBox):
    backend: "VercelBackend"

    def __init__(self, backend: CloudBackend, spec: SandboxSpec, sandbox: vercel.Sandbox) -> None:
        super().__init__(backend, spec)
        self._spec = spec
        self._sandbox = sandbox

    @property
    def _session(self) -> vercel.SandboxRuntimeSession:
        """Calls on the sandbox itself would replace a stopped session with an empty one."""
        if self._sandbox.current_session is None:
            raise SandboxError("vercel_sandbox: the sandbox has no session")
        return self._sandbox.current_session

    async def execute(self, argv: list[str]) -> Remote:
        try:
            process = await self._session.create_process(
                argv[0],
                argv[1:],
                cwd="/",
                sudo=True,
                stdin=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
        except vercel.SandboxApiError as error:
            if error.status_code == 400:  # The sandbox runs, but bash has gone from it.
                raise BoxBroken("the sandbox cannot start a process") from error
            raise
        return VercelProcess(process)

    async def snapshot(self) -> str | None:
        """A snapshot stops its sandbox, so this box continues in a new one made from it."""
        await self.disconnect()
        async with self.backend.asking(self.backend.config.setup_seconds):
            snapshot = await self._session.snapshot(expiration=cloud.SNAPSHOT_SECONDS)
        stopped = self._sandbox
        try:
            self._sandbox = await self.clock.wait_out(
                lambda: self.backend.create(self._spec, snapshot.id)
            )
        except SandboxError:
            await self.backend.remove(snapshot.id)
            raise
        with suppress(SandboxError):  # It has stopped, and the pool's last sweep finds it.
            await self.backend.remove(stopped.name)
        return snapshot.id

    async def terminate(self) -> None:
        with _unless_gone():
            await self._sandbox.destroy()


class VercelBackend(CloudBackend):
    secrets = ("VERCEL_TOKEN", "VERCEL_OIDC_TOKEN")

    async def open(self) -> Mapping[str, str]:
        self._client = vercel.SandboxClient.create(httpx_client_factory=_http_client)
        advice = (
            "Vercel needs VERCEL_TOKEN, VERCEL_PROJECT_ID and VERCEL_TEAM_ID, or VERCEL_OIDC_TOKEN."
        )
        async with self.asking(advice=advice):
            await anext(self._client.query_sandboxes(page_size=1), None)
        return {
            "cpus": "is raised to 1 or an even number, and to one for each 2 GB of memory_mb",
            "memory_mb": "is raised to 2 GB for each CPU",
            "processes": "is not enforced",
            "disk_mb": cloud.PER_FILE,
        }

    def retry_after(self, error: Exception) -> float | None:
        if isinstance(error, vercel.SandboxApiError) and error.status_code == 429:
            return retry_after_seconds(error.response.headers.get("Retry-After"))
        return None

    async def launch(self, spec: SandboxSpec, snapshot: str | None) -> CloudBox:
        return VercelBox(self, spec, await self.create(spec, snapshot))

    async def create(self, spec: SandboxSpec, snapshot: str | None) -> vercel.Sandbox:
        assert spec.cpus and spec.memory_mb
        if spec.dockerfile and not spec.image:
            raise SandboxError(
                "the task asks for a Dockerfile, which Vercel does not build: push the image to "
                "Vercel's container registry and name it, or use another back end"
            )
        needed = max(spec.cpus, spec.memory_mb / _MB_PER_CPU)
        cpus = 1 if needed <= 1 else 2 * math.ceil(needed / 2)
        policy = vercel.NetworkPolicy.allow_all if spec.network else vercel.NetworkPolicy.deny_all
        name = _PREFIX + secrets.token_hex(8)
        try:
            async with self.asking(self.config.setup_seconds):
                return await self._client.create_sandbox(
                    name=name,
                    image=None if snapshot else _RUNTIMES.get(str(spec.image), spec.image),
                    source=vercel.SnapshotSource(snapshot_id=snapshot) if snapshot else None,
                    tags=self.labels,
                    resources=vercel.SandboxResources(vcpus=cpus, memory=cpus * _MB_PER_CPU),
                    network_policy=policy(),
                    persistent=False,
                    execution_time_limit=self.config.cloud.lifetime_seconds,
                    region=self.config.cloud.region,
                )
        except OverQuota:
            raise  # Nothing was made, and asking would use up more of the quota.
        except SandboxError:
            with suppress(SandboxError):
                await self.remove(name)
            raise

    async def inventory(self) -> Mapping[str, str]:
        ours = vercel.SandboxQueryByName(name_prefix=_PREFIX)
        async with self.asking():
            return {
                sandbox.name: owner
                async for sandbox in self._client.query_sandboxes(query=ours)
                if (owner := (sandbox.tags or {}).get(cloud.OWNER_LABEL))
            }

    async def remove(self, handle: str) -> None:
        async with self.asking():
            with _unless_gone():
                if handle.startswith(_PREFIX):
                    await (await self._client.get_sandbox(name=handle)).destroy()
                else:
                    await (await self._client.get_snapshot(snapshot_id=handle)).delete()

    async def close(self) -> None:
        await self._client.aclose()


class _PatientClient(httpx2.AsyncClient):
    """Waits beneath the SDK, whose streams cannot go on once they have seen a 429 too many."""

    async def send(self, request: httpx2.Request, **options: Any) -> httpx2.Response:
        send = super().send
        if request.method == "POST" and request.url.path.endswith("/sandboxes"):
            return await send(request, **options)  # The pool waits for a start, or calls it off.

        async def attempt() -> httpx2.Response:
            response = await send(request, **options)
            if response.status_code == 429:
                await response.aread()
                raise vercel.SandboxApiError(response, f"HTTP 429: {response.text}")
            return response

        return await cloud.patiently(attempt)


def _http_client() -> httpx2.AsyncClient:
    """Each open channel holds a connection, and the SDK's own client would stop at a hundred."""
    limits = httpx2.Limits(max_connections=None, max_keepalive_connections=None)
    return _PatientClient(timeout=cloud.REQUEST_SECONDS, limits=limits)


@contextmanager
def _unless_gone() -> Iterator[None]:
    try:
        yield
    except vercel.SandboxApiError as error:
        if error.status_code != 404:
            raise
