"""Hosts a sandbox pool in an actor, and gives other actors a Workspace for each sandbox.

Tools run beside their sandbox, so a turn's calls cost one remote call.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import psutil

from actors.episodes.parcels import Parcel, call_with
from actors.episodes.request import EpisodeRequest
from actors.plan import Plan
from actors.rpc.batching import TakesBatches
from actors.rpc.handle import AsyncMethod, ClusterError, Handle, T, Ts
from actors.rpc.status import Meter, Status
from environments.episode import workspaces
from environments.episode.workspace import Beside, ResultBudget, ToolOutcome, ToolRequest
from environments.tools import SandboxWorkspace, close_shared
from sandboxes.interface import BadState, SandboxError
from sandboxes.pool import Lease, SandboxPool

log = logging.getLogger(__name__)


@dataclass
class _Reservation:
    """An episode without tools holds this, since its reward may still need a sandbox."""

    lease: Callable[[], Awaitable[None]]
    leasing: asyncio.Future[None] | None = None


class SandboxHost(TakesBatches):
    def __init__(self) -> None:
        super().__init__()
        self._pool: SandboxPool | None = None
        self._episodes: dict[str, tuple[Lease, SandboxWorkspace]] = {}
        self._reserved: dict[str, _Reservation] = {}
        self._opening: asyncio.Future[list[str]] | None = None
        self._releasing: set[asyncio.Task[None]] = set()
        self._owners: dict[str, str] = {}
        self._gone: set[str] = set()
        self._meter = Meter()

    async def start(self, plan: Plan, capacity: int) -> list[str]:
        """Returns the pool's notices."""
        plan.install_user_tools()
        self._envs = plan.envs
        self._pool = SandboxPool(plan.sandbox, plan.run_id, capacity)
        if not plan.expects_sandboxes:
            return []
        self._opening = asyncio.ensure_future(self._pool.start())
        return await self._opening

    async def reserve(self, task_id: str, spec: Parcel, group: str, env: int, owner: str) -> None:
        """The sandbox is leased when it is first used."""
        lease = partial(self.lease, task_id, spec, group, env, owner, None)
        self._reserved[task_id], self._owners[task_id] = _Reservation(lease), owner
        if owner in self._gone:
            await self.release(task_id)

    async def lease(
        self, task_id: str, spec: Parcel, group: str, env: int, owner: str, state: bytes | None
    ) -> None:
        assert self._pool
        on_expiry = partial(self._release_soon, task_id)
        with self._meter.working():
            await self._open()
            wanted = await spec.shared()
            lease = await self._pool.lease(wanted, group=group, on_expiry=on_expiry, state=state)
        timeout = self._envs[env].terminal_timeout
        workspace = SandboxWorkspace(lease, terminal_timeout=timeout, task_id=task_id)
        self._episodes[task_id] = lease, workspace
        self._owners[task_id] = owner
        if owner in self._gone:
            await self.release(task_id)

    async def reclaim(self, owner: str) -> None:
        """Frees a dead worker's sandboxes, since its episodes need the capacity to resume."""
        self._gone.add(owner)
        theirs = [task_id for task_id, name in self._owners.items() if name == owner]
        await asyncio.gather(*map(self.release, theirs))

    async def renew(self, task_id: str) -> None:
        if task_id in self._episodes:
            self._episodes[task_id][0].renew()

    async def use(self, task_id: str, method: str, args: Sequence[Any]) -> Any:
        """An OSError is returned rather than raised: it is an answer, and rewards expect it."""
        if reservation := self._reserved.get(task_id):
            reservation.leasing = reservation.leasing or asyncio.ensure_future(reservation.lease())
            await asyncio.shield(reservation.leasing)
        if task_id not in self._episodes:
            raise SandboxError("the episode's sandbox was released, or its lease expired")
        try:
            with self._meter.working():
                return await getattr(self._episodes[task_id][1], method)(*args)
        except OSError as error:
            return error

    async def save(self, task_id: str, max_bytes: int) -> Any:
        """The state is empty if the episode has not used its sandbox yet."""
        if (reservation := self._reserved.get(task_id)) and not reservation.leasing:
            return b""
        return await self.use(task_id, SandboxWorkspace.save.__name__, [max_bytes])

    async def release(self, task_id: str) -> None:
        reservation = self._reserved.pop(task_id, None)
        leasing = reservation and reservation.leasing
        if leasing and leasing is not asyncio.current_task():
            await asyncio.wait([leasing])
        self._owners.pop(task_id, None)
        if episode := self._episodes.pop(task_id, None):
            with self._meter.working():
                await episode[1].close()

    async def let_go(self, task_id: str) -> None:
        """Like `release`, but the episode's outcome does not wait while its sandbox is removed."""
        self._release_soon(task_id)

    async def end_group(self, group: str) -> None:
        assert self._pool
        await self._pool.end_group(group)

    async def status(self) -> Status:
        status, cpu = self._meter.status(), psutil.cpu_percent() / 100
        return replace(status, in_flight=status.in_flight + len(self._episodes), cpu_share=cpu)

    async def close(self) -> None:
        releases = map(self.release, list(self._owners))
        await asyncio.gather(*releases, *self._releasing, return_exceptions=True)
        if self._pool:
            await self._pool.close()
        await close_shared()

    def _release_soon(self, task_id: str) -> None:
        release = asyncio.create_task(self.release(task_id))
        self._releasing.add(release)
        release.add_done_callback(self._releasing.discard)

    async def _open(self) -> None:
        assert self._pool
        if is_first := self._opening is None:
            self._opening = asyncio.ensure_future(self._pool.start())
        assert self._opening
        notices = await asyncio.shield(self._opening)
        for notice in notices if is_first else ():
            log.warning(notice)


@dataclass(frozen=True)
class RemoteWorkspace:
    host: Handle
    task_id: str
    on_stage: Callable[[str], None] | None = None

    async def call_tools(
        self, requests: Sequence[ToolRequest], budget: ResultBudget | None = None
    ) -> list[ToolOutcome]:
        if self.on_stage:
            self.on_stage("tools")
        # The call's deadline is for the infrastructure, so it begins where the policy's time ends.
        timeout = self.host.timeout + max((r.time_left or 0 for r in requests), default=0)
        return await self._use(SandboxWorkspace.call_tools, requests, budget, timeout=timeout)

    async def save(self, max_bytes: int) -> bytes | None:
        state: bytes | OSError | None = await self._call(SandboxHost.save, max_bytes)
        if isinstance(state, OSError):
            raise state
        return state

    async def read_bytes(self, path: str, offset: int, size: int) -> bytes:
        return await self._use(SandboxWorkspace.read_bytes, path, offset, size)

    async def write_bytes(self, path: str, data: bytes, append: bool = False) -> None:
        await self._use(SandboxWorkspace.write_bytes, path, data, append)

    async def list_files(self, folder: str) -> list[str]:
        return await self._use(SandboxWorkspace.list_files, folder)

    async def run_beside(self, function: Beside[*Ts, T], *args: *Ts) -> T:
        return await self._use(SandboxWorkspace.run_beside, function, *args)

    async def close(self) -> None:
        await self._call(SandboxHost.release)

    @contextmanager
    def attached(self) -> Iterator[None]:
        """Lets the agent loop and ToolContext of this process find it by its task id."""
        workspaces.attach(self.task_id, self)
        try:
            yield
        finally:
            workspaces.detach(self.task_id)

    @asynccontextmanager
    async def leased(
        self, request: EpisodeRequest, owner: str, state: bytes | None, seconds: float
    ) -> AsyncIterator[None]:
        """Holds the sandbox for as long as the block runs, and this process lives."""

        async def keep_renewing() -> None:
            while True:
                await asyncio.sleep(seconds / 3)
                with suppress(SandboxError):
                    await self._call(SandboxHost.renew)

        spec = request.sandbox
        args = spec, request.group_id, request.task.env, owner
        if request.task.tools or request.task.sandbox.start_seconds or state:
            timeout = self.host.timeout + (request.task.sandbox.start_seconds or 0)
            await self._call(SandboxHost.lease, *args, state, parcels=[spec], timeout=timeout)
        else:
            await self._call(SandboxHost.reserve, *args, parcels=[spec])
        renewer = asyncio.create_task(keep_renewing())
        try:
            yield
        finally:
            renewer.cancel()
            with suppress(SandboxError):  # The episode's outcome stands, and the lease expires.
                await self._call(SandboxHost.let_go)

    async def _use(self, method: AsyncMethod[*Ts, T], *args: *Ts, timeout: float = 0) -> T:
        answer = await self._call(SandboxHost.use, method.__name__, args, timeout=timeout)
        if isinstance(answer, OSError):
            raise answer
        return answer

    async def _call(
        self,
        method: AsyncMethod[str, *Ts, T],
        *args: *Ts,
        parcels: Sequence[Parcel] = (),
        timeout: float = 0,
    ) -> T:
        try:
            return await call_with(parcels, self.host, method, self.task_id, *args, timeout=timeout)
        except ClusterError as error:
            kind = BadState if isinstance(error.__cause__, BadState) else SandboxError
            raise kind(str(error)) from error
