"""Runs matching and diffing beside the event loop, in one thread for small work and one for large.

More threads would only compete with the loop for the interpreter. With these two, large patches
hold up neither ordinary ones nor the default executor, which the back ends need.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

_SMALL_CHARS = 100_000
_small = ThreadPoolExecutor(1, "small-patches")
_large = ThreadPoolExecutor(1, "large-patches")


async def off_loop(size: int, work: Callable[..., T], *args: Any) -> T:
    """`size` is how many characters the work reads."""
    lane = _small if size <= _SMALL_CHARS else _large
    return await asyncio.get_running_loop().run_in_executor(lane, work, *args)
