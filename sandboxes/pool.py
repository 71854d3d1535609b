"""Lends sandboxes to episodes.

A sandbox is always warm, leased to one episode, or being destroyed, and together they never
exceed the pool's capacity. Where boxes are reused, a released one is reset and becomes warm.
A start that a vendor's quota refuses waits for room, and warm sandboxes make way for it.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar
from zlib import crc32

from sandboxes.backend import Backend, Box
from sandboxes.config import SandboxConfig
from sandboxes.interface import BadState, SandboxError, SandboxSpec
from sandboxes.lease import Lease as Lease
from sandboxes.loading import load_backend
from sandboxes.owner import is_dead, new_owner
from sandboxes.quota import Backoff, OverQuota
from sandboxes.sandbox import BoxSandbox
from sandboxes.state import Header, read_state
from sandboxes.wire import encode

logger = logging.getLogger(__name__)

T = TypeVar("T")
Starting = asyncio.Future[BoxSandbox]
Saved = tuple[Header, memoryview]
_PLAIN = SandboxSpec()
_PARALLEL_STARTS = 16


@dataclass
class _Group:
    """Episodes that share a set-up. The snapshot is removed when the last holder lets go."""

    spec: SandboxSpec
    holders: int = 1  # The pool, until the group ends, and each of the group's sandboxes.
    first: asyncio.Lock = field(default_factory=asyncio.Lock)
    snapshot: asyncio.Task[str | None] | None = None
    timer: asyncio.TimerHandle | None = None


@dataclass(eq=False)
class _Claim:
    """One unit of the pool's capacity, with whatever must be undone to free it."""

    bare: SandboxSpec
    group: _Group | None
    is_reusable: bool = False
    starting: Starting | None = None
    abandoned: asyncio.Event = field(default_factory=asyncio.Event)


class SandboxPool:
    def __init__(self, config: SandboxConfig, run_id: str, capacity: int | None = None) -> None:
        self.config = config
        self.capacity = config.max_per_node if capacity is None else capacity
        if self.capacity < 1:
            raise ValueError(f"a pool needs a capacity of at least 1, not {self.capacity}")
        self._run_id = run_id
        self._backend: Backend
        self._open = False
        self._room = asyncio.Semaphore(self.capacity)
        self._starts = asyncio.Semaphore(_PARALLEL_STARTS)
        self._claimed = self._most_claimed = 0
        self._refused: set[_Claim] = set()
        """The claims whose start is waiting for a quota."""
        self._warm: list[tuple[SandboxSpec, Starting]] = []
        self._recent = deque([config.resolve(_PLAIN)], maxlen=16)
        self._groups: dict[str, _Group] = {}
        self._leases: set[Lease] = set()
        self._requests: set[asyncio.Task[Lease]] = set()
        self._chores: set[asyncio.Task[Any]] = set()
        self._closing: asyncio.Task[None] | None = None

    async def start(self) -> list[str]:
        """Checks the back end and reaps the orphans of dead runs. Returns notices for the user."""
        name = self.config.backend
        backend = await asyncio.to_thread(load_backend, name)
        self._backend = backend(self.config, self._run_id, new_owner())
        try:
            gaps = await self._backend.open()
            reaped = await self._sweep(is_dead)
        except BaseException:
            await self._backend.close()
            raise
        self._open = True
        notices = []
        if gaps:
            phrases = "; ".join(f"{limit} {phrase}" for limit, phrase in gaps.items())
            notices.append(f"In {name} sandboxes, {phrases}.")
        if reaped:
            notices.append(f"Removed {reaped} leftovers of dead runs' {name} sandboxes.")
        return notices

    async def lease(
        self,
        spec: SandboxSpec = _PLAIN,
        *,
        group: str | None = None,
        on_expiry: Callable[[], None] | None = None,
        state: bytes | None = None,
    ) -> Lease:
        """Waits for room, then returns a prepared sandbox. Safe to cancel at any point.

        A `state` from `Sandbox.save` takes the place of the spec's files and set-up.
        """
        if not self._open:
            raise SandboxError("the sandbox pool is not running")
        if spec.stack and not (spec.stack.optional or self._backend.runs_stacks):
            raise SandboxError(
                f"{self.config.backend} sandboxes cannot run this task as Docker Compose would, "
                "with its image's entry point and its services. Use sandbox=docker"
            )
        request = asyncio.create_task(
            self._lend(self.config.resolve(spec), group, on_expiry, state)
        )
        self._requests.add(request)
        request.add_done_callback(self._requests.discard)
        try:
            await asyncio.wait([request])
        except asyncio.CancelledError:
            if not request.cancel() and not request.cancelled() and not request.exception():
                request.result()._end()
            raise
        if request.cancelled():
            raise SandboxError("the sandbox pool was closed")
        return request.result()

    async def end_group(self, group: str) -> None:
        """Drops the group's snapshot, as soon as none of its sandboxes needs it."""
        if removal := self._end_group(group):
            await asyncio.shield(removal)

    async def close(self) -> None:
        """Destroys every sandbox and snapshot. Safe to repeat."""
        if self._open:
            self._open = False
            self._closing = asyncio.create_task(self._close())
        if self._closing:
            await asyncio.shield(self._closing)

    async def _lend(
        self,
        spec: SandboxSpec,
        group: str | None,
        on_expiry: Callable[[], None] | None,
        state: bytes | None,
    ) -> Lease:
        saved = None if state is None else await self._read(state, spec)
        await self._room.acquire()
        self._claimed += 1
        self._most_claimed = max(self._most_claimed, self._claimed)
        bare = replace(spec, files={}, setup=None)
        claim = _Claim(bare, None if saved else self._join(group, spec))
        try:
            sandbox = await self._provide(claim, spec, saved)
        except BaseException:
            self._chore(self._free(claim))
            raise

        def give_back(lease: Lease) -> asyncio.Task[None]:
            self._leases.discard(lease)
            claim.is_reusable = sandbox.is_reusable
            return self._chore(self._free(claim))

        lease = Lease(sandbox, self.config.lease_seconds, give_back, on_expiry)
        if saved:
            lease.notes = saved[0].notes
        self._leases.add(lease)
        return lease

    async def _read(self, state: bytes, spec: SandboxSpec) -> Saved:
        origin = self._origin(spec)
        if origin is None:
            raise BadState("only isolated local and docker sandboxes take a saved state")
        return await asyncio.to_thread(read_state, state, origin)

    def _origin(self, spec: SandboxSpec) -> str | None:
        if not self.config.saves_state:
            return None
        image = spec.image or (
            spec.dockerfile and f"Dockerfile {crc32(encode(spec.dockerfile)):08x}"
        )
        return f"a {self.config.backend} sandbox{f' of {image}' if image else ''} at {spec.workdir}"

    async def _provide(self, claim: _Claim, spec: SandboxSpec, saved: Saved | None) -> BoxSandbox:
        bare = claim.bare
        if saved:
            sandbox = await self._obtain(claim, bare)
            await sandbox.restore(*saved, self.config.setup_seconds)
            return sandbox
        if group := claim.group:
            async with group.first:
                if group.snapshot is None:
                    sandbox = await self._obtain(claim, bare)
                    await sandbox.prepare(spec, self.config.setup_seconds)
                    group.snapshot = self._chore(self._save(sandbox))
                    await asyncio.shield(group.snapshot)
                    return sandbox
            if snapshot := await asyncio.shield(group.snapshot):
                return await self._launch(claim, bare, snapshot)
        sandbox = await self._obtain(claim, bare)
        await sandbox.prepare(spec, self.config.setup_seconds)
        return sandbox

    async def _obtain(self, claim: _Claim, bare: SandboxSpec) -> BoxSandbox:
        """A warm sandbox if there is a sound one, or else a new one."""
        entry = next((entry for entry in self._warm if entry[0] == bare), None)
        if entry:
            self._warm.remove(entry)
            claim.starting = starting = entry[1]
            self._refill(bare)
            await asyncio.wait([starting])
            if not starting.exception() and await starting.result().is_well():
                return starting.result()
        sandbox = await self._launch(claim, bare, None)
        # Warming pays only for a spec that comes back, which a benchmark's images never do.
        if bare in self._recent:
            self._refill(bare)
        else:
            self._recent.append(bare)
        return sandbox

    async def _launch(self, claim: _Claim, bare: SandboxSpec, snapshot: str | None) -> BoxSandbox:
        replacing = claim.starting
        if not replacing and self._claimed + len(self._warm) > self.capacity:
            replacing = self._warm.pop(0)[1]
        claim.starting = self._chore(self._start(bare, snapshot, replacing, claim))
        return await asyncio.shield(claim.starting)

    def _refill(self, bare: SandboxSpec) -> None:
        stale = next((entry for entry in self._warm if entry[0] != bare), None)
        if stale and self._open and len(self._warm) >= self.config.warm:
            self._warm.remove(stale)
            self._warm.append((bare, self._chore(self._start(bare, None, replacing=stale[1]))))
        while self._open and len(self._warm) < min(self.config.warm, self.capacity - self._claimed):
            self._warm.append((bare, self._chore(self._start(bare, None))))

    async def _start(
        self,
        bare: SandboxSpec,
        snapshot: str | None,
        replacing: Starting | None = None,
        claim: _Claim | None = None,
    ) -> BoxSandbox:
        """Without a claim the sandbox is a warm one, which never waits for a quota."""
        await self._destroy(replacing)
        backoff = Backoff(self.config.quota_seconds)  # The queue below is part of the wait.
        async with self._starts:
            if not self._open:
                raise SandboxError("the sandbox pool was closed")
            if claim:
                box = await self._start_within_quota(bare, snapshot, claim, backoff)
            elif self._refused:
                raise SandboxError("the quota has no room for a warm sandbox")
            else:
                box = await self._backend.start(bare, snapshot)
            box.clock.patience = self.config.quota_seconds
            sandbox = BoxSandbox(box, self._origin(bare))
            try:
                await sandbox.open()
            except BaseException:
                await sandbox.destroy()
                raise
        return sandbox

    async def _start_within_quota(
        self, bare: SandboxSpec, snapshot: str | None, claim: _Claim, backoff: Backoff
    ) -> Box:
        try:
            while not claim.abandoned.is_set():
                try:
                    return await self._backend.start(bare, snapshot)
                except OverQuota as refusal:
                    self._refused.add(claim)
                    self._give_up_warm()
                    seconds = backoff.after(refusal)
                with suppress(TimeoutError):
                    await asyncio.wait_for(claim.abandoned.wait(), seconds)
            raise SandboxError("the sandbox is no longer wanted")
        finally:
            self._refused.discard(claim)

    def _give_up_warm(self) -> None:
        """They may be what fills the quota. Their entries stay, to count against the capacity."""
        for index, (bare, starting) in enumerate(self._warm):
            if starting.done() and not starting.exception():
                self._warm[index] = bare, self._chore(self._start(bare, None, replacing=starting))

    async def _destroy(self, starting: Starting | None) -> None:
        if starting is None:
            return
        if not starting.done():
            await asyncio.wait([starting])
        if not starting.exception():
            try:
                await starting.result().destroy()
            except SandboxError as error:
                logger.warning("A sandbox could not be destroyed: %s", error)

    async def _free(self, claim: _Claim) -> None:
        claim.abandoned.set()
        try:
            if claim.group and claim.group.snapshot:
                await claim.group.snapshot  # It may be this sandbox that is being saved.
            if claim.is_reusable and self._open:
                await self._keep_warm(claim)
            else:
                await self._destroy(claim.starting)
        finally:
            self._claimed -= 1
            self._room.release()
        if claim.group:
            await self._let_go(claim.group)

    async def _keep_warm(self, claim: _Claim) -> None:
        """Only once the box is reset does it stop counting as the claim's."""
        assert claim.starting
        heir = await claim.starting.result().reuse()
        if heir is None:
            return await self._destroy(claim.starting)
        if len(self._warm) >= self._most_claimed + self.config.warm:  # Of specs that never return.
            await self._destroy(self._warm.pop(0)[1])
        ready: Starting = asyncio.get_running_loop().create_future()
        ready.set_result(heir)
        if not self._open:
            return await self._destroy(ready)
        self._warm.append((claim.bare, ready))

    def _join(self, name: str | None, spec: SandboxSpec) -> _Group | None:
        if name is None or not spec.setup:  # Files alone are quicker to write than to restore.
            return None
        group = self._groups.setdefault(name, _Group(spec))
        if group.spec != spec:
            return None
        group.holders += 1
        self._postpone_expiry(name)
        return group

    def _postpone_expiry(self, name: str) -> None:
        def expire() -> None:
            if group.holders > 1:
                self._postpone_expiry(name)
            else:
                self._end_group(name)

        group = self._groups[name]
        if group.timer:
            group.timer.cancel()
        group.timer = asyncio.get_running_loop().call_later(self.config.lease_seconds, expire)

    def _end_group(self, name: str) -> asyncio.Task[None] | None:
        group = self._groups.pop(name, None)
        if group is None:
            return None
        assert group.timer
        group.timer.cancel()
        return self._chore(self._let_go(group))

    async def _save(self, sandbox: BoxSandbox) -> str | None:
        try:
            # A snapshot holds files alone, so a set-up that starts a server must run every time.
            return None if await sandbox.left_processes() else await sandbox.snapshot()
        except SandboxError as error:
            logger.warning("No snapshot, so each episode runs its own set-up: %s", error)
            return None

    async def _let_go(self, group: _Group) -> None:
        group.holders -= 1
        if not group.holders and group.snapshot and (snapshot := await group.snapshot):
            await self._remove(snapshot)

    async def _sweep(self, doomed: Callable[[str], bool]) -> int:
        inventory = await self._backend.inventory()
        return sum([await self._remove(item) for item, owner in inventory.items() if doomed(owner)])

    async def _remove(self, handle: str) -> bool:
        try:
            await self._backend.remove(handle)
        except SandboxError as error:
            logger.warning("%s could not be removed: %s", handle, error)
            return False
        return True

    async def _close(self) -> None:
        for request in self._requests:
            request.cancel()
        await asyncio.gather(*self._requests, return_exceptions=True)
        for lease in list(self._leases):
            lease._end()
        while self._warm:
            self._chore(self._destroy(self._warm.pop()[1]))
        for name in list(self._groups):
            self._end_group(name)
        while self._chores:
            await asyncio.wait(self._chores)
        try:  # Catches a box whose creation was never confirmed.
            await self._sweep(lambda owner: owner == self._backend.owner or is_dead(owner))
        except SandboxError as error:
            logger.warning("Could not look for leftover sandboxes: %s", error)
        finally:
            await self._backend.close()

    def _chore(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Runs work that no caller's cancellation may interrupt, and that `close` waits for."""
        task = asyncio.create_task(work)
        self._chores.add(task)
        task.add_done_callback(self._chores.discard)
        return task
