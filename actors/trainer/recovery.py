"""Keeps the trainer running when its ranks die, and syncs weights to every engine that joins.

When a rank dies, all ranks restart and are restored to the step that they had reached. The engines
keep sampling meanwhile, and no episode is lost.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from actors.rpc.handle import ActorDied, ClusterError, Handle, T
from actors.supervision.activity import Activity
from actors.trainer.turns import Turns
from actors.trainer.weight_proof import WrongWeights
from train.samples import Group

if TYPE_CHECKING:  # They import torch.
    from actors.trainer.client import TrainerClient
    from actors.trainer.tinker import TinkerTrainer

log = logging.getLogger(__name__)

Client: TypeAlias = "TrainerClient | TinkerTrainer"
Restore = Callable[[Client, int], Awaitable[None]]
"""Brings a newly started client to a policy version."""

MAX_RESTARTS_IN_A_ROW = 3


class FaultTolerantTrainer:
    def __init__(
        self,
        new_client: Callable[[], Client],
        restore: Restore,
        version: int,
        activity: Activity,
        turns: Turns | None = None,
    ) -> None:
        self._new_client, self._restore, self._activity = new_client, restore, activity
        self.version, self.turns = version, turns
        self.served_version = version
        """The newest that any engine has been sent."""
        self.restarts = 0
        self.client: Client | None = new_client()
        self.is_restored = self._has_started = self._releases_ranks = False
        self._engines: list[Handle] = []
        self._new_engines: list[Handle] = []
        self._failures: dict[Handle, ClusterError] = {}
        # Every rank must get the same calls in the same order.
        self._lock = asyncio.Lock()

    async def start(self) -> None:
        await self.use("start", lambda client: asyncio.sleep(0))

    async def step(
        self, groups: Sequence[Group], storing: asyncio.Future[None] | None = None
    ) -> dict[str, float]:
        """Keeps the ranks until `storing` has ended, since a restart reads the stored groups."""

        async def step(client: Client) -> dict[str, float]:
            metrics = await client.step(groups)
            self.version += 1
            if storing:
                await storing
            return metrics

        return await self.use("training", step)

    async def publish_weights(self) -> dict[str, float]:
        """Returns its metrics once every engine has proved the new weights, or is marked dead."""

        return await self.use("weights", self._publish)

    async def sync_new_engine(self, engine: Handle) -> None:
        """Syncs the current weights to a new engine, and includes it in all later syncs."""

        async def send(client: Client) -> None:
            # Engines that came while the trainer was busy share one transfer.
            if engines := list(self._new_engines):
                self.served_version = self.version
                failures = await client.publish_weights(engines, to_all=False)
                self._failures |= {e: failures[e] for e in engines if e in failures}
                self._engines += [engine for engine in engines if engine not in failures]
                del self._new_engines[: len(engines)]
                # With colocation, the other engines took part.
                _report({e: error for e, error in failures.items() if e not in engines})

        self._new_engines.append(engine)
        await self.use("weights", send)
        if failure := self._failures.pop(engine, None):
            raise failure

    async def save_checkpoint(self, folder: Path) -> None:
        await self.use("checkpoint", lambda client: client.save_checkpoint(folder))

    async def release_ranks(self) -> None:
        """Frees the ranks, in a job that only needs the weights. A new engine restarts them."""
        async with self._lock:
            self._releases_ranks = True
            await self.close()

    async def close(self) -> None:
        client, self.client, self.is_restored = self.client, None, False
        if client:
            await client.close()

    async def use(self, stage: str, work: Callable[[Client], Awaitable[T]]) -> T:
        """Runs `work` with the ranks to itself. If they die, it runs again on new ones."""
        async with self._lock:
            try:
                with self._activity.trainer.working():
                    return await self._until_done(stage, work)
            finally:
                if self._releases_ranks:
                    await self.close()

    async def _publish(self, client: Client) -> dict[str, float]:
        self._engines = [engine for engine in self._engines if not engine.dead]
        self.served_version = self.version
        _report(await client.publish_weights(self._engines))
        return client.proof.metrics if hasattr(client, "proof") else {}

    async def _until_done(self, stage: str, work: Callable[[Client], Awaitable[T]]) -> T:
        restarts_left = MAX_RESTARTS_IN_A_ROW
        while True:
            client = self.client = self.client or self._new_client()
            try:
                if not self.is_restored:
                    await client.start()
                    await self._restore(client, self.version)
                    self.is_restored = self._has_started = True
                with self._activity.driver_waits_for(stage):
                    answer = await work(client)
                    # Ranks that restarted have put the engines to sleep, until a sync.
                    sync_follows = stage == "training" or self._new_engines
                    if self.turns and self.turns.is_trainers and not sync_follows:
                        await self._publish(client)
                    return answer
            except ClusterError as error:
                # A start that has worked before may work again, as once the old ranks' GPU is free.
                replacing = self._has_started and not self.is_restored
                if not (restarts_left and (replacing or await client.needs_restart(error))):
                    raise
                log.warning(f"{error}".splitlines()[0] + ". Starting the trainer's ranks again.")
                self.restarts, restarts_left = self.restarts + 1, restarts_left - 1
                await self.close()


def _report(failures: Mapping[Handle, ClusterError]) -> None:
    for engine, error in failures.items():
        if isinstance(error, WrongWeights):  # A replacement would go wrong in the same way.
            raise error
        if not isinstance(error, ActorDied):
            log.warning(f"{engine.name} is replaced: {error}")
