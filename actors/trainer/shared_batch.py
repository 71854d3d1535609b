"""Hands a batch to the ranks through Ray's object store.

A node fetches it once, and its ranks map the arrays without a copy. Each reads all of them, since
the ranks must agree on how they share the batch. The driver owns it, so it outlives any worker.
"""

import asyncio
from collections.abc import Sequence
from typing import Any

import ray

from train.samples import Group


async def share(groups: Sequence[Group]) -> Any:
    """Returns a reference. As an argument, Ray replaces it with the groups."""
    return await asyncio.to_thread(ray.put, without_text(groups))


def without_text(groups: Sequence[Group]) -> list[Group]:
    return [{key: value for key, value in group.items() if key != "messages"} for group in groups]
