"""The driver's side of saving and loading a checkpoint.

A rank that reaches the checkpoint's folder uses it. Any other uses a transit folder on its own
node, and the driver carries the files.
"""

import asyncio
import math
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from actors.plan import Plan
from actors.rpc.file_transfer import copy_folder, here, reaches
from actors.rpc.handle import ActorDied, Handle, NoAnswer
from actors.trainer.actor import Trainer
from train.checkpoint_base import BASE, base_of

POLL_SECONDS = 0.02, 1.0
"""The least and the most between two questions about a write."""


class CheckpointSaver:
    def __init__(
        self, plan: Plan, ranks: Sequence[Handle], transits: Sequence[Path | None]
    ) -> None:
        """A rank's transit folder is None if it is on the driver's node."""
        self._plan, self._ranks, self._transits = plan, ranks, transits

    async def save(self, folder: Path) -> None:
        """Writes a checkpoint that stands alone, and waits for it."""

        async def save(rank: Handle, place: Path) -> None:
            await rank.call(Trainer.save_checkpoint, place)
            await _collect(rank, place, folder)

        await asyncio.gather(*map(save, self._ranks, await self._places_for(folder)))

    async def begin(self, folder: Path, with_base: bool) -> None:
        """Returns once the ranks have copied their state, and may step again."""
        self._folder, self._places = folder, await self._places_for(folder)
        pairs = zip(self._ranks, self._places, strict=True)
        await asyncio.gather(*(r.call(Trainer.begin_checkpoint, at, with_base) for r, at in pairs))

    async def finish(self) -> None:
        """Waits for what `begin` began. Other calls may go to the ranks meanwhile."""
        pairs = list(zip(self._ranks, self._places, strict=True))
        (pause, longest), limit = POLL_SECONDS, self._plan.cluster.call_timeout
        before, changed = None, time.monotonic()
        while True:
            asked = (_patiently(rank)(Trainer.checkpoint_progress, at) for rank, at in pairs)
            sizes = await asyncio.gather(*asked, return_exceptions=True)
            if errors := [size for size in sizes if isinstance(size, BaseException)]:
                # One rank's death makes the others fail too, and may be the last to be known.
                for rank in self._ranks:
                    if await rank.has_died():
                        raise ActorDied(f"{rank.name} died during a checkpoint")
                raise errors[0]
            if set(sizes) == {None}:
                break
            if sizes != before:
                before, changed = sizes, time.monotonic()
            elif time.monotonic() - changed > limit:
                raise NoAnswer(
                    f"the trainer's checkpoint did not grow in cluster.call_timeout={limit:g} s"
                )
            await asyncio.sleep(pause := min(pause * 1.1, longest))
        await asyncio.gather(*(_collect(rank, at, self._folder) for rank, at in pairs))

    async def load(self, folder: Path) -> None:
        first = self._ranks[0]
        place = await _place(first, self._transits[0], folder)
        if place != folder:
            await copy_folder(here, folder, first.call, place)
            if (base := base_of(folder)) and base != folder / BASE:
                await copy_folder(here, base, first.call, place / BASE)
        await asyncio.gather(*(r.call(Trainer.load_checkpoint, place) for r in self._ranks))
        await first.call(Trainer.clear_transit)

    async def _places_for(self, folder: Path) -> list[Path]:
        pairs = zip(self._ranks, self._transits, strict=True)
        return await asyncio.gather(*(_place(rank, transit, folder) for rank, transit in pairs))


async def _place(rank: Handle, transit: Path | None, folder: Path) -> Path:
    return transit if transit and not await reaches(rank.call, folder.parent) else folder


async def _collect(rank: Handle, place: Path, folder: Path) -> None:
    if place != folder:
        await copy_folder(_patiently(rank), place, here, folder)
        await _patiently(rank)(Trainer.clear_transit)


def _patiently(rank: Handle) -> Any:
    """A call waits behind a step, however long. The group kills a rank that freezes."""
    return partial(rank.call, timeout=math.inf)
