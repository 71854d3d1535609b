"""Runs groups without end, as `rollout process` does: one starts whenever one ends."""

import asyncio
import itertools
import signal
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from statistics import fmean

from benchmarks.runs import add_line
from benchmarks.shape import Shape

RunEpisode = Callable[[int], Awaitable[Mapping[str, float]]]


async def keep_groups_running(episode: RunEpisode, shape: Shape, folder: Path) -> None:
    """Adds a line, with the means of what `episode` returned, for each batch's worth of groups."""
    items, ended = itertools.count(), list[Mapping[str, float]]()

    async def lane() -> None:
        for item in items:
            ended.extend(await asyncio.gather(*(episode(item) for _ in range(shape.group_size))))
            if len(ended) == shape.episodes:
                add_line(folder, {key: fmean(each[key] for each in ended) for key in ended[0]})
                ended.clear()

    lanes = asyncio.gather(*(lane() for _ in range(shape.groups)))
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, lanes.cancel)
    await lanes
