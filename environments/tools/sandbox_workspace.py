"""Runs one episode's tool calls in its leased sandbox.

Whatever a call does wrong comes back as its result. Only SandboxError escapes.
"""

import asyncio
import errno
import json
import logging
import os
import uuid
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from dataclasses import replace

from environments.episode.workspace import Beside, ResultBudget, T, ToolOutcome, ToolRequest, Ts
from environments.tools.budget import TurnResults
from environments.tools.episode import Episode, ToolFailure
from environments.tools.jobs import Jobs
from environments.tools.mcp_servers import served_tools
from environments.tools.registry import TOOLS, Result
from environments.tools.resources import Resources
from environments.tools.time_limit import Stopwatch, time_left
from sandboxes.interface import TIMED_OUT, SandboxError
from sandboxes.pool import Lease

logger = logging.getLogger(__name__)

MAX_LISTING_BYTES = 8 * 2**20
MAX_ERROR_CHARS = 2_000
RENEW_SECONDS = 0.5
STALL_SECONDS = 45
"""Once the policy has stalled transfers for this long in all, further ones fail at once."""
STALL_LEAST_SECONDS = 10
"""A transfer that fails sooner was not stalled: its file is missing, for example."""


class SandboxWorkspace:
    """A Workspace over a pool's lease. `task_id` is what users' tools see as `ctx.task_id`."""

    def __init__(
        self, lease: Lease, *, terminal_timeout: float = 120, task_id: str | None = None
    ) -> None:
        self._lease = lease
        self._episode = Episode(
            task_id or uuid.uuid4().hex, self, lease.sandbox, Resources(), terminal_timeout
        )
        self._closing: asyncio.Task[None] | None = None
        self._holding: asyncio.Task[None] | None = None
        self._stalled = 0.0
        if jobs := lease.notes.get("jobs"):
            self._episode.resources.put(Jobs, Jobs.restore(jobs))

    async def call_tools(
        self, requests: Sequence[ToolRequest], budget: ResultBudget | None = None
    ) -> list[ToolOutcome]:
        results = TurnResults(self._use(), budget or ResultBudget())
        watch, ends = Stopwatch(self._episode.sandbox.clock), [0.0]
        with self._renewing():
            async with watch.stopping_at(requests[0].time_left if requests else None):
                for request in requests:
                    if not time_left():
                        break
                    await results.add(request, await self._call(request))
                    ends.append(watch.seconds)
                    # Calls that fail early never wait, and a turn may hold thousands.
                    await asyncio.sleep(0)
        self._use()
        outcomes = results.outcomes + [_OUT_OF_TIME] * (len(requests) - len(results.outcomes))
        ends += [watch.seconds] * (len(outcomes) + 1 - len(ends))
        return [replace(each, seconds=ends[n + 1] - ends[n]) for n, each in enumerate(outcomes)]

    async def read_bytes(self, path: str, offset: int, size: int) -> bytes:
        async with self._transfer(path) as episode:
            return await episode.sandbox.read_file(await self._path(path), offset=offset, size=size)

    async def write_bytes(self, path: str, data: bytes, append: bool = False) -> None:
        async with self._transfer(path) as episode:
            await episode.sandbox.write_file(await self._path(path), data, append=append)

    async def list_files(self, folder: str) -> list[str]:
        script = 'cd -- "$1" && find . -type f -print0 | LC_ALL=C sort -z'
        async with self._transfer(folder) as episode:
            try:
                found = await episode.script(
                    script, await self._path(folder), output_limit=MAX_LISTING_BYTES
                )
            except ToolFailure as failure:
                raise OSError(errno.ETIMEDOUT, str(failure), folder) from None
            if found.truncated:
                raise OSError(errno.E2BIG, "The list of its files is over 8 MiB", folder)
            if found.exit_code != 0:
                raise OSError(errno.ENOENT, "Not a readable folder", folder)
        return os.fsdecode(b"\0" + found.stdout).removesuffix("\0").split("\0./")[1:]

    async def run_beside(self, function: Beside[*Ts, T], *args: *Ts) -> T:
        with self._renewing():
            answer = await function(self._use(), *args)
        self._use()  # Closing ends the episode's processes, which must not pass for their own end.
        return answer

    async def save(self, max_bytes: int) -> bytes | None:
        """A state for `SandboxPool.lease`, or None if it cannot be exact. Call it between turns."""
        episode = self._use()
        resources = episode.resources.opened()
        jobs = resources.pop(Jobs, Jobs()).save()
        if resources or jobs is None:  # Such as a browser.
            return None
        with self._renewing():
            return await episode.sandbox.save(max_bytes, {"jobs": jobs})

    def hold(self) -> None:
        """Renews the lease until `close`, for a borrower in this process that is sure to close."""
        self._holding = asyncio.create_task(self._keep_renewing())

    async def close(self) -> None:
        self._closing = self._closing or asyncio.create_task(self._release())
        await asyncio.shield(self._closing)

    async def _release(self) -> None:
        if self._holding:
            self._holding.cancel()
        try:
            await self._episode.resources.close()
        finally:
            await self._lease.release()

    @contextmanager
    def _renewing(self) -> Iterator[None]:
        renewer = asyncio.create_task(self._keep_renewing())
        try:
            yield
        finally:
            renewer.cancel()

    async def _keep_renewing(self) -> None:
        """A command that outlasts the lease must be scored, not lost."""
        while True:
            await asyncio.sleep(RENEW_SECONDS)
            self._lease.renew()

    @asynccontextmanager
    async def _transfer(self, path: str) -> AsyncIterator[Episode]:
        """A policy can stall every transfer, and a reward that makes many must still end."""
        episode, watch = self._use(), Stopwatch(self._episode.sandbox.clock)
        if self._stalled > STALL_SECONDS:
            raise OSError(errno.EIO, "too many transfers have stalled", path)
        try:
            yield episode
        except OSError:
            self._stalled += watch.seconds if watch.seconds > STALL_LEAST_SECONDS else 0
            raise

    def _use(self) -> Episode:
        if self._closing:
            raise SandboxError("The workspace is closed.")
        self._lease.renew()
        return self._episode

    async def _path(self, path: str) -> str:
        try:
            return await self._episode.expand(path)
        except ToolFailure as failure:
            raise OSError(errno.EINVAL, str(failure)) from None

    async def _call(self, request: ToolRequest) -> ToolOutcome:
        episode = replace(self._use(), trusted=request.trusted)
        try:
            return _outcome(await _run(episode, request))
        except SandboxError:
            raise
        except ToolFailure as failure:
            message, fields = str(failure), failure.fields
        except Exception as error:
            logger.debug("The tool %s raised", request.name, exc_info=True)
            message, fields = f"{type(error).__name__}: {error}", {}
        return _outcome({**fields, "error": message[:MAX_ERROR_CHARS]})


async def _run(episode: Episode, request: ToolRequest) -> Result:
    tool = TOOLS.get(request.name)
    if tool is None:
        if served := served_tools(episode).get(request.name):
            return await served(episode, request.arguments)
        raise ToolFailure(f"Unknown tool {request.name!r}.")
    if reason := tool.unavailable():
        raise ToolFailure(f"{tool.name} is unavailable: {reason}")
    return await tool.run(episode, tool.arguments.parse(request.arguments))


def _outcome(result: Result) -> ToolOutcome:
    error = result.get("error")
    return ToolOutcome(
        _encodable(json.dumps(result, ensure_ascii=False, default=str)),
        _encodable(str(error)[:MAX_ERROR_CHARS]) if error else None,
    )


def _encodable(text: str) -> str:
    """Spells lone surrogates, which would crash a tokenizer, as JSON's own escapes."""
    return text.encode(errors="backslashreplace").decode()


_LATE = "The episode's time is up."
_OUT_OF_TIME = _outcome({"output": _LATE, "exit_code": TIMED_OUT, "error": _LATE})
