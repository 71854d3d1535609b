"""Runs an environment's own code so that it cannot stall other episodes.

ToolContext is synchronous, so a reward blocks its event loop. Each call therefore gets a thread,
and a coroutine gets an event loop of its own there.
"""

import asyncio
import inspect
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any


async def run_apart(function: Callable[..., Any], *args: Any, timeout: float) -> Any:
    """Past the timeout, raises TimeoutError and abandons the thread."""
    name = getattr(function, "__name__", type(function).__name__)
    answer: Future[Any] = Future()
    answer.set_running_or_notify_cancel()

    async def settled(awaitable: Any) -> Any:
        async with asyncio.timeout(timeout):
            return await awaitable

    def work() -> None:
        try:
            value = function(*args)
            answer.set_result(asyncio.run(settled(value)) if inspect.isawaitable(value) else value)
        except BaseException as error:
            # sys.exit() must not end the process, and no future can carry a StopIteration.
            plain = isinstance(error, Exception) and not isinstance(error, StopIteration)
            answer.set_exception(error if plain else RuntimeError(f"{name} raised {error!r}"))

    threading.Thread(target=work, name=name, daemon=True).start()
    try:
        return await asyncio.wait_for(asyncio.wrap_future(answer), timeout)
    except TimeoutError as error:
        if error.args:
            raise
        raise TimeoutError(f"{name} did not end within {timeout:g} s") from error


async def run_here(function: Callable[..., Any], *args: Any) -> Any:
    """On the calling thread, whose event loop waits whenever the function blocks."""
    loop = asyncio.get_running_loop()
    try:
        asyncio._set_running_loop(None)  # A plain function may call asyncio.run.
        try:
            value = function(*args)
        finally:
            asyncio._set_running_loop(loop)
        return await value if inspect.isawaitable(value) else value
    except SystemExit as error:
        raise RuntimeError(f"{function.__name__} raised {error!r}") from error
