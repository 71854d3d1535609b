"""Runs an environment's own code so that it cannot stall other episodes.

ToolContext is synchronous, so user code blocks its event loop. A coroutine therefore gets a loop of
its own, on a thread or in a reward worker.
"""

import asyncio
import contextvars
import inspect
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any


def run_to_end(
    function: Callable[..., Any],
    *args: Any,
    timeout: float | None = None,
    until: Future[None] | None = None,
) -> Any:
    """Runs `function` on this thread, which must have no running loop. Raises plain exceptions."""

    async def settled(awaitable: Any) -> Any:
        loop, task = asyncio.get_running_loop(), asyncio.current_task()

        def stop(_: object) -> None:
            assert task
            with suppress(RuntimeError):  # It has ended, and its loop is closed.
                loop.call_soon_threadsafe(task.cancel)

        if until:
            until.add_done_callback(stop)
        async with asyncio.timeout(timeout):
            return await awaitable

    try:
        value = function(*args)
        return asyncio.run(settled(value)) if inspect.isawaitable(value) else value
    except BaseException as error:
        # sys.exit() must not end the process, and no future can carry a StopIteration.
        if isinstance(error, Exception) and not isinstance(error, StopIteration):
            raise
        raise RuntimeError(f"{_name_of(function)} raised {error!r}") from error


async def run_in_thread(function: Callable[..., Any], *args: Any, timeout: float | None) -> Any:
    """Runs `function` in a thread. On timeout, it raises TimeoutError.

    Once nobody waits for it, a coroutine is cancelled, and a plain function is left to run on.
    """
    name = _name_of(function)
    answer: Future[Any] = Future()
    answer.set_running_or_notify_cancel()
    abandoned: Future[None] = Future()

    def work() -> None:
        try:
            answer.set_result(run_to_end(function, *args, until=abandoned))
        except Exception as error:
            answer.set_exception(error)

    # The context carries the caller's time limits.
    threading.Thread(None, contextvars.copy_context().run, name, [work], daemon=True).start()
    try:
        async with asyncio.timeout(timeout) as deadline:
            return await asyncio.wrap_future(answer)
    except TimeoutError as error:
        if not deadline.expired():
            raise
        raise TimeoutError(f"{name} did not end within {timeout:g} s") from error
    finally:
        abandoned.set_result(None)


async def run_here(function: Callable[..., Any], *args: Any) -> Any:
    """Runs `function` on the calling thread, whose event loop waits whenever it blocks."""
    loop = asyncio.get_running_loop()
    try:
        asyncio._set_running_loop(None)  # A plain function may call asyncio.run.
        try:
            value = function(*args)
        finally:
            asyncio._set_running_loop(loop)
        return await value if inspect.isawaitable(value) else value
    except SystemExit as error:
        raise RuntimeError(f"{_name_of(function)} raised {error!r}") from error


def _name_of(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", type(function).__name__)


async def cancel(tasks: Sequence[asyncio.Future[Any]]) -> None:
    """Waits until they have ended, so that their sandboxes are gone on return."""
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
