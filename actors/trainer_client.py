"""The driver's side of the trainer: its files, its steps, and its weights for the engines."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

import ray

from actors.calls import Peer
from actors.file_transfer import copy_folder, here
from actors.plan import Plan
from train.config import WarmStartConfig
from train.samples import Group


class TrainerClient:
    def __init__(self, trainer: Peer, engines: Sequence[Peer]) -> None:
        self._trainer = trainer
        self._engines = engines

    async def start(self, plan: Plan) -> None:
        timeout = plan.cluster.start_timeout
        node, self._transit = await self._trainer.call("start", plan, timeout=timeout)
        self._shares_disk = node == ray.get_runtime_context().get_node_id()

    async def load_model(self, source: str | Path | None) -> None:
        """A hub name, a folder of the driver's, or None for random weights."""
        if isinstance(source, Path):
            await self._call_with_folder("load_model", source)
        else:
            await self._trainer.call("load_model", source)

    async def load_checkpoint(self, folder: Path) -> None:
        await self._call_with_folder("load_checkpoint", folder)

    async def warm_start(self, examples: Group, config: WarmStartConfig) -> AsyncIterator[float]:
        """Yields each step's loss."""
        losses = self._trainer.handle.warm_start.remote(examples, config)
        while loss := await self._trainer.wait(anext(losses, None), "warm_start"):
            yield await self._trainer.wait(loss, "warm_start")

    async def step(self, groups: Sequence[Group]) -> dict[str, float]:
        return await self._trainer.call("step", groups)

    async def publish_weights(self) -> None:
        """Returns once every engine samples with the trainer's weights."""
        version = await self._trainer.call("begin_weights")
        index = 0
        while bucket := await self._trainer.call("next_bucket"):
            await asyncio.gather(*(e.call("stage_weights", index, bucket) for e in self._engines))
            index += 1
        await asyncio.gather(*(engine.call("load_weights", version) for engine in self._engines))

    async def save_checkpoint(self, folder: Path) -> None:
        if self._shares_disk:
            await self._trainer.call("save_checkpoint", folder)
        else:
            await self._trainer.call("save_checkpoint", self._transit)
            await copy_folder(self._trainer.call, self._transit, here, folder)
            await self._trainer.call("clear_transit")

    async def _call_with_folder(self, method: str, folder: Path) -> None:
        if self._shares_disk:
            await self._trainer.call(method, folder)
        else:
            await copy_folder(here, folder, self._trainer.call, self._transit)
            await self._trainer.call(method, self._transit)
            await self._trainer.call("clear_transit")
