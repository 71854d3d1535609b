"""Sandboxes for an environment that runs as a plain script.

They are served from a background loop, so any thread may wait for them, and none outlives the
process.
"""

import asyncio
import concurrent.futures.thread  # noqa: F401  Its exit hook must be registered before ours.
import logging
import os
import threading
import uuid
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from environments.episode.bridge import Bridge
from environments.episode.workspace import Beside, ResultBudget, T, ToolOutcome, ToolRequest, Ts
from environments.tools.resources import Opener, Resources, close_shared
from environments.tools.sandbox_workspace import SandboxWorkspace
from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.pool import SandboxPool

logger = logging.getLogger(__name__)

SHUTDOWN_TIMEOUT = 120


@dataclass(frozen=True)
class _Settings:
    config: SandboxConfig
    terminal_timeout: float
    open_pool: Opener[SandboxPool]


class Standalone:
    def __init__(self) -> None:
        self.specs: dict[str, SandboxSpec] = {}
        self.overrides: dict[str, Mapping[str, Any]] = {}
        self.states: dict[str, bytes] = {}
        """What these task ids' sandboxes are restored from."""
        self.held: set[str] = set()
        """The leases of these task ids never expire, since their episodes will close them."""
        self._workspaces: dict[str, Bridge] = {}
        self._leased: dict[str, SandboxWorkspace] = {}
        self._settings: _Settings | None = None
        self._from_variables = True
        self._pools = Resources()
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, name="sandboxes", daemon=True).start()
        # By the time that atexit runs, executors refuse work, and back ends need them to clean up.
        threading._register_atexit(self.close_all)  # type: ignore[attr-defined]

    @property
    def config(self) -> SandboxConfig | None:
        return self._settings.config if self._settings else None

    def configure(self, config: SandboxConfig, terminal_timeout: float) -> None:
        self._from_variables = False
        self._adopt(config, terminal_timeout)

    def workspace(self, task_id: str) -> Bridge:
        lazy = _LazyWorkspace(partial(self._lease, task_id), partial(self._forget, task_id))
        return self._workspaces.setdefault(task_id, Bridge(lazy, self._loop))

    async def save(self, task_id: str, max_bytes: int) -> bytes | None:
        """Empty if the task id has not used a sandbox, and None if that cannot be saved."""
        if task_id not in self._leased:
            return self.states.get(task_id, b"")
        saving = self._leased[task_id].save(max_bytes)
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(saving, self._loop))

    def close_all(self) -> None:
        """Destroys every sandbox and pool. Later use starts afresh."""
        asyncio.run_coroutine_threadsafe(self._close_all(), self._loop).result(SHUTDOWN_TIMEOUT)

    async def _close_all(self) -> None:
        pools, self._pools = self._pools, Resources()
        closing = [workspace.close() for workspace in list(self._workspaces.values())]
        await asyncio.gather(*closing, return_exceptions=True)
        await close_shared()
        await pools.close()

    def _adopt(self, config: SandboxConfig, terminal_timeout: float) -> _Settings:
        """A changed config gets a new pool. The old one keeps serving the sandboxes it lent."""
        old = self._settings
        open_pool = old.open_pool if old and old.config == config else partial(_pool, config)
        self._settings = _Settings(config, terminal_timeout, open_pool)
        return self._settings

    async def _lease(self, task_id: str, on_expiry: Callable[[], None]) -> SandboxWorkspace:
        settings = self._settings
        if settings is None or self._from_variables:
            try:
                timeout = float(os.environ.get("TERMINAL_TIMEOUT") or 180)
                settings = self._adopt(SandboxConfig(), timeout)
            except ValueError as error:
                raise SandboxError(f"A TERMINAL_* variable is wrong: {error}") from error
        spec = self.specs.get(task_id, SandboxSpec())
        if overrides := self.overrides.get(task_id):
            spec = await asyncio.to_thread(_overridden, spec, overrides, settings.config.backend)
        pool = await self._pools.get(settings.open_pool)
        lease = await pool.lease(spec, on_expiry=on_expiry, state=self.states.get(task_id) or None)
        leased = self._leased[task_id] = SandboxWorkspace(
            lease, terminal_timeout=settings.terminal_timeout, task_id=task_id
        )
        if task_id in self.held:
            leased.hold()
        return leased

    def _forget(self, task_id: str) -> None:
        for known in (self._workspaces, self._leased, self.specs, self.states):
            known.pop(task_id, None)
        self.held.discard(task_id)


@asynccontextmanager
async def _pool(config: SandboxConfig) -> AsyncIterator[SandboxPool]:
    pool = SandboxPool(config, uuid.uuid4().hex[:12])
    try:
        for notice in await pool.start():
            logger.warning("%s", notice)
        yield pool
    finally:
        await pool.close()


def _overridden(spec: SandboxSpec, overrides: Mapping[str, Any], backend: str) -> SandboxSpec:
    spec = replace(spec, workdir=overrides.get("cwd") or spec.workdir)
    keys = (f"{backend}_image", "docker_image", "modal_image")
    image = next((str(overrides[key]) for key in keys if overrides.get(key)), None)
    if image is None:
        return spec
    path = Path(image)
    if not (path.name.startswith("Dockerfile") and path.is_file()):
        return replace(spec, image=image, dockerfile=None)
    files = (file for file in path.parent.rglob("*") if file.is_file())
    context = {file.relative_to(path.parent).as_posix(): file.read_bytes() for file in files}
    return replace(spec, image=None, dockerfile=path.read_text(), build_context=context)


class _LazyWorkspace:
    """Leases once, on first use. A sandbox that is lost is never swapped for an empty one."""

    def __init__(
        self,
        lease: Callable[..., Coroutine[Any, Any, SandboxWorkspace]],
        forget: Callable[[], None],
    ) -> None:
        self._lease = lease
        self._forget = forget
        self._leasing: asyncio.Task[SandboxWorkspace] | None = None
        self._releasing: asyncio.Task[None] | None = None
        self._closed = False

    async def call_tools(
        self, requests: Sequence[ToolRequest], budget: ResultBudget | None = None
    ) -> list[ToolOutcome]:
        return await (await self._leased()).call_tools(requests, budget)

    async def read_bytes(self, path: str, offset: int, size: int) -> bytes:
        return await (await self._leased()).read_bytes(path, offset, size)

    async def write_bytes(self, path: str, data: bytes, append: bool = False) -> None:
        await (await self._leased()).write_bytes(path, data, append)

    async def list_files(self, folder: str) -> list[str]:
        return await (await self._leased()).list_files(folder)

    async def run_beside(self, function: Beside[*Ts, T], *args: *Ts) -> T:
        return await (await self._leased()).run_beside(function, *args)

    async def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._forget()
        self._start_release()
        assert self._releasing
        await asyncio.shield(self._releasing)

    async def _leased(self) -> SandboxWorkspace:
        if not self._releasing:
            self._leasing = self._leasing or asyncio.create_task(self._lease(self._start_release))
            await asyncio.wait([self._leasing])
        if self._releasing or not self._leasing:
            raise SandboxError("The workspace is closed, or its lease expired.")
        return self._leasing.result()

    def _start_release(self) -> None:
        self._releasing = self._releasing or asyncio.create_task(self._release())

    async def _release(self) -> None:
        if self._leasing:
            self._leasing.cancel()
            (leased,) = await asyncio.gather(self._leasing, return_exceptions=True)
            if isinstance(leased, SandboxWorkspace):
                await leased.close()
