"""Hands a batch to the ranks through Ray's object store.

Ranks map the arrays without a copy. The driver owns it, so it outlives any worker.
"""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Any

import ray

from train.samples import Group


async def share(groups: Sequence[Group]) -> Any:
    """Returns a reference. As an argument, Ray replaces it with the groups."""
    return await asyncio.to_thread(lambda: ray.put(for_ranks(groups)))


def for_ranks(groups: Sequence[Group]) -> list[Group]:
    """Leaves out the text and the timing, which no rank reads and which are slow to pickle."""
    slim = [_without("messages", group) for group in groups]
    for group in slim:
        if rows := group.get("overrides"):
            group["overrides"] = [row and _without("spans", row) for row in rows]
    return list(slim)


def _without(key: str, values: Mapping[str, Any]) -> dict[str, Any]:
    (rest := dict(values)).pop(key, None)
    return rest
