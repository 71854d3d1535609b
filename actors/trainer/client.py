"""The driver uses this client to load, step and save the trainer, and to sync its weights."""

import asyncio
import logging
import math
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Any

import ray

from actors.engines.backend import Completion
from actors.engines.duties import Duties
from actors.engines.engine import PROBE_PROMPT
from actors.plan import Plan
from actors.rpc.file_transfer import copy_folder, here
from actors.rpc.handle import ActorDied, ClusterError, Handle, Method, NoAnswer, T, Ts
from actors.trainer.actor import Trainer
from actors.trainer.rank_group import RankGroup, RankProcesses
from actors.trainer.saver import CheckpointSaver
from actors.trainer.shared_batch import share
from actors.trainer.weight_proof import WeightProof
from actors.trainer.weight_sync import Failures, WeightTransfer
from train.config import WarmStartConfig
from train.samples import Group

log = logging.getLogger(__name__)


class TrainerClient:
    def __init__(self, plan: Plan, group: RankProcesses | None = None) -> None:
        self._plan, self._group = plan, group or RankGroup(plan)
        self.ranks, self.gpus_taken = self._group.ranks, self._group.gpus_taken
        self.proof = WeightProof(plan, self._probe_gaps)
        self._transfer = WeightTransfer(
            self.ranks, plan.train, plan.engine, self.proof, Duties.of(plan)
        )

    async def start(self) -> None:
        await self._group.wait_until_alive()
        await self._connect()

    async def close(self) -> None:
        await self._group.close()

    async def load_model(self, source: str | Path | None) -> None:
        """Loads a hub name or a folder on the driver's node. None gives random weights."""
        if isinstance(source, Path):
            await self._call_with_folder(Trainer.load_model, source)
        else:
            await self._call(Trainer.load_model, source)

    async def load_checkpoint(self, folder: Path) -> None:
        await self.saver.load(folder)

    async def warm_start(self, examples: Group, config: WarmStartConfig) -> AsyncIterator[float]:
        """Yields each step's loss."""

        async def next_loss(rank: Handle, losses: Any) -> float | None:
            loss = await rank.wait(anext(losses, None), "warm_start")
            return loss and await rank.wait(loss, "warm_start")

        shared: Any = ray.put(examples)
        streams = [rank.submit(Trainer.warm_start, shared, config) for rank in self.ranks]
        while None not in (losses := await asyncio.gather(*map(next_loss, self.ranks, streams))):
            yield sum(filter(None, losses))

    async def step(self, groups: Sequence[Group]) -> dict[str, float]:
        """With several teams, the first rank deals the batch, and each fetches only its share."""
        team_size = self._plan.train.sequence_parallel
        if len(self.ranks) <= team_size:
            return await self._pass_over(Trainer.step, groups)
        to_first = [await share(groups), *[None] * (len(self.ranks) - 1)]
        shares = await self._on_each(Trainer.deal, to_first)
        return await self._on_each(Trainer.step_on, [s for s in shares for _ in range(team_size)])

    async def summed_loss(self, groups: Sequence[Group]) -> tuple[float, int]:
        """The supervised loss summed over the groups' tokens, and how many those are."""
        return await self._pass_over(Trainer.summed_loss, groups)

    async def publish_weights(self, engines: Sequence[Handle], to_all: bool = True) -> Failures:
        await self._log_notices()
        return await self._transfer.publish(engines, to_all)

    async def needs_restart(self, error: ClusterError) -> bool:
        """Pings the ranks, since the others may report errors before a rank's death is known."""
        if isinstance(error, ActorDied | NoAnswer):
            return True
        return any(await asyncio.gather(*(rank.has_died() for rank in self.ranks)))

    async def save_checkpoint(self, folder: Path) -> None:
        await self.saver.save(folder)

    async def _connect(self) -> None:
        plan, ranks, limit = self._plan, self.ranks, self._plan.cluster.start_timeout
        homes = await asyncio.gather(*(r.call(Trainer.locate, timeout=limit) for r in ranks))
        endpoint = await ranks[0].call(Trainer.rendezvous_endpoint, len(dict(homes)) == 1)
        await asyncio.gather(
            *(r.call(Trainer.start, plan, i, endpoint, timeout=limit) for i, r in enumerate(ranks))
        )
        for rank, (node, _) in zip(ranks, homes, strict=True):
            rank.node = node
        own_node = ray.get_runtime_context().get_node_id()
        # The entry is None for a rank that shares the driver's disk.
        self._transits = [None if node == own_node else transit for node, transit in homes]
        self.saver = CheckpointSaver(plan, ranks, self._transits)

    async def _log_notices(self) -> None:
        for notice in await self._call(Trainer.take_notices):
            log.warning(notice)

    async def _probe_gaps(self, replies: Sequence[Completion]) -> list[float]:
        return await self._call(Trainer.logprob_gaps, PROBE_PROMPT, replies)

    async def _call(self, method: Method[*Ts, T], *args: *Ts) -> T:
        """Calls the method on every rank, and returns the first rank's answer."""
        return (await asyncio.gather(*(rank.call(method, *args) for rank in self.ranks)))[0]

    async def _pass_over(self, method: Method[Sequence[Group], T], groups: Sequence[Group]) -> T:
        return await self._on_each(method, [await share(groups)] * len(self.ranks))

    async def _on_each(self, method: Method[Any, T], arguments: Sequence[Any]) -> T:
        pairs = zip(self.ranks, arguments, strict=True)
        calls = (rank.call(method, own, timeout=math.inf) for rank, own in pairs)
        return (await self._group.while_progressing(asyncio.gather(*calls)))[0]

    async def _call_with_folder(self, method: Method[Path, None], folder: Path) -> None:
        """Only the first rank reads the folder."""
        first, transit = self.ranks[0], self._transits[0]
        if transit:
            await copy_folder(here, folder, first.call, transit)
        await self._call(method, transit or folder)
        await first.call(Trainer.clear_transit)
