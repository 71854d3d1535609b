"""A Workspace for any thread or event loop, which runs another's methods on that one's own loop."""

import asyncio
import concurrent.futures
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from environments.episode.workspace import (
    Beside,
    ResultBudget,
    ToolOutcome,
    ToolRequest,
    Ts,
    Workspace,
)
from sandboxes.interface import SandboxError

T = TypeVar("T")
Use = Callable[[Workspace], Awaitable[T]]

_LOOP_CHECK_SECONDS = 1


class Bridge:
    def __init__(self, workspace: Workspace, loop: asyncio.AbstractEventLoop | None = None) -> None:
        self._workspace = workspace
        self._loop = loop or asyncio.get_running_loop()

    async def call_tools(
        self, requests: Sequence[ToolRequest], budget: ResultBudget | None = None
    ) -> list[ToolOutcome]:
        return await self._await(lambda workspace: workspace.call_tools(requests, budget))

    async def read_bytes(self, path: str, offset: int, size: int) -> bytes:
        return await self._await(lambda workspace: workspace.read_bytes(path, offset, size))

    async def write_bytes(self, path: str, data: bytes, append: bool = False) -> None:
        await self._await(lambda workspace: workspace.write_bytes(path, data, append))

    async def list_files(self, folder: str) -> list[str]:
        return await self._await(lambda workspace: workspace.list_files(folder))

    async def run_beside(self, function: Beside[*Ts, T], *args: *Ts) -> T:
        return await self._await(lambda workspace: workspace.run_beside(function, *args))

    async def close(self) -> None:
        await self._await(lambda workspace: workspace.close())

    def block_on(self, use: Use[T]) -> T:
        """Blocks the calling thread until the workspace's loop has run `use`."""
        if isinstance(self._workspace, Bridge):  # Its own loop serves it, and ours may be blocked.
            return self._workspace.block_on(use)
        if asyncio._get_running_loop() is self._loop:
            raise RuntimeError(
                "A ToolContext cannot wait on the event loop that serves its workspace. "
                "Call it from another thread, for example with asyncio.to_thread."
            )
        future = self._submit(use)
        try:
            while not (future.done() or self._loop.is_closed()):
                concurrent.futures.wait([future], _LOOP_CHECK_SECONDS)
            return _result(future)
        finally:
            self._abandon(future)

    async def _await(self, use: Use[T]) -> T:
        if asyncio.get_running_loop() is self._loop:
            return await use(self._workspace)
        future = self._submit(use)
        waiter = asyncio.wrap_future(future)
        try:
            while not (waiter.done() or self._loop.is_closed()):
                await asyncio.wait([waiter], timeout=_LOOP_CHECK_SECONDS)
            return _result(waiter)
        finally:
            self._abandon(future)
            # Nobody is left to see an error that arrives after a cancellation.
            waiter.add_done_callback(lambda done: done.cancelled() or done.exception())

    def _submit(self, use: Use[T]) -> concurrent.futures.Future[T]:
        async def run() -> T:
            return await use(self._workspace)

        if self._loop.is_closed():
            raise SandboxError("The event loop that served the workspace has closed.")
        return asyncio.run_coroutine_threadsafe(run(), self._loop)

    def _abandon(self, future: concurrent.futures.Future[T]) -> None:
        if not self._loop.is_closed():
            future.cancel()


def _result(future: asyncio.Future[T] | concurrent.futures.Future[T]) -> T:
    if not future.done() or future.cancelled():
        raise SandboxError("The workspace was shut down during the call.")
    return future.result()
