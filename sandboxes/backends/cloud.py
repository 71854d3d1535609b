"""What the hosted back ends share: channels over a vendor's process API, deadlines and errors.

No failure of a vendor leaves here as anything but a SandboxError, and none quotes a credential.
A quota's refusal is an OverQuota. The pool waits out those of a start, and `patiently` all others.
"""

import asyncio
import os
from abc import abstractmethod
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import aclosing, asynccontextmanager, closing, suppress
from contextvars import ContextVar
from typing import Any, ClassVar, ParamSpec, TypeVar

from sandboxes.backend import Backend, Box, BoxBroken, Channel
from sandboxes.backends import relay
from sandboxes.backends.open_files import raise_open_file_limit
from sandboxes.backends.relay import Remote
from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.output import Prefix
from sandboxes.quota import Backoff, OverQuota, QuotaClock, QuotaOutlasted
from sandboxes.wire import Wire, new_token, quote, say

RUN_LABEL = "rollout-cluster-run"
OWNER_LABEL = "rollout-cluster-owner"
REQUEST_SECONDS = 120
# Snapshots carry no labels, so those of a dead run are left to expire.
SNAPSHOT_SECONDS = 24 * 3600
PER_FILE = "holds for each file, not for their sum"

P = ParamSpec("P")
T = TypeVar("T")
_PIECE = 1 << 19
_asker: ContextVar[tuple["CloudBackend", QuotaClock]] = ContextVar("asker")


async def patiently(call: Callable[P, Awaitable[T]], *args: P.args, **named: P.kwargs) -> T:
    """Repeats a call that a quota refuses. The deadline of the `asking` around it waits too."""
    backend, clock = _asker.get()

    async def attempt() -> T:
        try:
            return await call(*args, **named)
        except Exception as error:
            if refusal := backend.as_refusal(error):
                raise refusal from None
            raise

    return await clock.wait_out(attempt)


async def follow_patiently(
    resume: Callable[[], AsyncGenerator[bytes, None]],
) -> AsyncGenerator[bytes, None]:
    """Like `patiently`, for a stream that `resume` takes up where it was refused."""
    (backend, clock), backoff = _asker.get(), None
    while True:
        try:
            async with aclosing(resume()) as stream:
                async for data in stream:
                    backoff = None
                    yield data
            return
        except Exception as error:
            if not (refusal := backend.as_refusal(error)):
                raise
        backoff = backoff or Backoff(clock.patience)
        await clock.pause(backoff, refusal)


class CloudChannel:
    """Talks to the vendor in tasks of its own, because no SDK's stream survives cancellation."""

    def __init__(self, box: "CloudBox", remote: Remote) -> None:
        self._box = box
        self._remote = remote
        self._arrived: asyncio.Queue[bytes] = asyncio.Queue(1)
        self._writer = asyncio.Lock()
        self._failure: SandboxError | None = None
        self._ended = False
        self._tasks: set[asyncio.Task[None]] = set()
        box.channels.add(self)
        self._spawn(self._receive())

    async def read(self) -> bytes:
        data = b"" if self._ended and self._arrived.empty() else await self._arrived.get()
        if not data and self._failure:
            raise self._failure
        return data

    async def write(self, data: bytes) -> None:
        if not self._ended:
            await asyncio.wait([self._spawn(self._send(data))])
        if self._failure:
            raise self._failure

    def close(self) -> None:
        if self in self._box.channels:
            self._box.channels.remove(self)
            self._end()
            self._box.spawn(self._hang_up())

    async def _receive(self) -> None:
        async with self._reporting(), aclosing(self._remote.output()) as output:
            async for data in output:
                if data:
                    await self._arrived.put(data)
        self._end()

    async def _send(self, data: bytes) -> None:
        async with self._writer, self._reporting():
            for start in range(0, len(data), _PIECE):
                await self._remote.send(data[start : start + _PIECE])

    async def _hang_up(self) -> None:
        with suppress(SandboxError):  # The process ends with its sandbox at the latest.
            async with self._box.backend.asking():
                await self._remote.hang_up()

    @asynccontextmanager
    async def _reporting(self) -> AsyncIterator[None]:
        """Ends the channel on a failure, which the reader gets unless the policy caused it."""
        try:
            async with self._box.asking(seconds=None):
                yield
        except (BoxBroken, SandboxError) as error:
            self._failure = error if isinstance(error, SandboxError) else None
            self._end()

    def _end(self) -> None:
        self._ended = True
        for task in self._tasks - {asyncio.current_task()}:
            if not task.cancelling():
                task.cancel()
        if self._arrived.empty():
            self._arrived.put_nowait(b"")

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = self._box.spawn(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task


class CloudBox(Box):
    def __init__(self, backend: "CloudBackend", spec: SandboxSpec) -> None:
        assert spec.disk_mb
        self.workdir = str(spec.workdir)
        self.backend = backend
        self.clock.patience = backend.config.quota_seconds
        self.channels: set[CloudChannel] = set()
        self._limits = f"ulimit -c 0 -f {spec.disk_mb << 10}"
        self._tasks: set[asyncio.Task[None]] = set()

    @abstractmethod
    async def execute(self, argv: list[str]) -> Remote:
        """Starts a program as root, with its standard input open."""

    @abstractmethod
    async def terminate(self) -> None: ...

    async def stopped_from_inside(self) -> bool:
        """Whether the vendor says that the policy's own doing has stopped the sandbox."""
        return False

    async def connect(self, script: str, seconds: float = REQUEST_SECONDS) -> Channel:
        async with self.asking(seconds):
            process = await self.execute(relay.command(f"{self._limits}\n{script}"))
        return CloudChannel(self, relay.Relayed(process))

    async def disconnect(self) -> None:
        """Ends every channel, for a sandbox that is about to stop."""
        for channel in list(self.channels):
            channel.close()
        for task in self._tasks:
            if not task.cancelling():
                task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=REQUEST_SECONDS)

    async def destroy(self) -> None:
        await self.disconnect()
        async with self.backend.asking():
            await self.terminate()

    async def make_workdir(self, seconds: float) -> None:
        token, message = new_token(), Prefix(2000)
        script = f"read; mkdir -p -- {quote(self.workdir)} 2>&1; {say(token, '$?')}"
        try:
            with closing(Wire(await self.connect(script, seconds))) as line:
                async with self.backend.asking(clock=self.clock):
                    await line.send(b"\n")
                    status = await line.report(token, message.add)
        except BoxBroken as error:
            reason = error.__cause__ or error
            raise SandboxError(f"the image needs bash and coreutils: {reason}") from error
        if status != b"0":
            raise SandboxError(message.data.decode(errors="replace").strip())

    @asynccontextmanager
    async def asking(self, seconds: float | None = REQUEST_SECONDS) -> AsyncIterator[None]:
        """Like the back end's, but raises BoxBroken where the policy is to blame."""
        try:
            async with self.backend.asking(seconds, clock=self.clock):
                yield
        except QuotaOutlasted:
            raise
        except SandboxError:
            with suppress(SandboxError):
                async with self.backend.asking(clock=self.clock):
                    if await self.stopped_from_inside():
                        raise BoxBroken("the sandbox has stopped") from None
            raise

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Runs work that ends with the sandbox."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task


class CloudBackend(Backend):
    secrets: ClassVar[tuple[str, ...]]
    """The variables that hold credentials."""

    def __init__(self, config: SandboxConfig, run_id: str, owner: str) -> None:
        super().__init__(config, run_id, owner)
        raise_open_file_limit()

    @abstractmethod
    async def launch(self, spec: SandboxSpec, snapshot: str | None) -> CloudBox:
        """Creates a sandbox with `labels`, which the vendor ends after `cloud.lifetime_seconds`."""

    def retry_after(self, error: Exception) -> float | None:
        """If the SDK's error is a quota's refusal, the seconds that it asks to wait, or 0."""
        return None

    def as_refusal(self, error: Exception) -> OverQuota | None:
        if (seconds := self.retry_after(error)) is None:
            return None
        return OverQuota(self.config.backend, self._reason(error).rstrip("."), seconds)

    @property
    def labels(self) -> dict[str, str]:
        return {RUN_LABEL: self.run_id, OWNER_LABEL: self.owner}

    async def start(self, spec: SandboxSpec, snapshot: str | None = None) -> Box:
        box = await self.launch(spec, snapshot)
        try:
            await box.make_workdir(self.config.setup_seconds)  # It may still be in a queue.
        except SandboxError:
            with suppress(SandboxError):
                await box.destroy()
            raise
        return box

    @asynccontextmanager
    async def asking(
        self,
        seconds: float | None = REQUEST_SECONDS,
        advice: str = "",
        clock: QuotaClock | None = None,
    ) -> AsyncIterator[None]:
        """Puts a deadline on calls of the SDK, and makes a SandboxError of whatever they raise."""
        clock = clock or QuotaClock(self.config.quota_seconds)
        outer = _asker.set((self, clock))
        try:
            async with clock.timeout(seconds) as deadline:
                yield
        except (BoxBroken, SandboxError):
            raise
        except Exception as error:  # Each SDK lets errors of its transport through.
            if refusal := self.as_refusal(error):
                raise refusal from None
            reason = f"no answer in {seconds:g} s" if deadline.expired() else self._reason(error)
            raise SandboxError(f"{self.config.backend}: {reason}\n{advice}".strip()) from None
        finally:
            _asker.reset(outer)

    def _reason(self, error: Exception) -> str:
        reason = str(error) or type(error).__name__
        for name in self.secrets:
            if secret := os.environ.get(name, "").strip():
                reason = reason.replace(secret, f"${name}")
        return reason
