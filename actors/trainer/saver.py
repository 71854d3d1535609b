"""The driver's side of saving and loading a checkpoint."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

from actors.plan import Plan
from actors.rpc.handle import Handle
from actors.trainer.actor import Trainer
from actors.trainer.file_transfer import copy_folder, here


class CheckpointSaver:
    def __init__(
        self, plan: Plan, ranks: Sequence[Handle], transits: Sequence[Path | None]
    ) -> None:
        """A rank's transit folder is None if it is on the driver's node."""
        self._plan, self._ranks, self._transits = plan, ranks, transits

    async def save(self, folder: Path) -> None:
        async def save(rank: Handle, transit: Path | None) -> None:
            await rank.call(Trainer.save_checkpoint, transit or folder)
            if transit:
                await copy_folder(rank.call, transit, here, folder)
                await rank.call(Trainer.clear_transit)

        await asyncio.gather(*map(save, self._ranks, self._transits))

    async def load(self, folder: Path) -> None:
        first, transit = self._ranks[0], self._transits[0]
        if transit:
            await copy_folder(here, folder, first.call, transit)
        await asyncio.gather(
            *(r.call(Trainer.load_checkpoint, transit or folder) for r in self._ranks)
        )
        await first.call(Trainer.clear_transit)
