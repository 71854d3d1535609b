"""The client of a trainer that shares its GPUs with the engines."""

from collections.abc import Sequence

from actors.engines.client import Failures
from actors.plan import Plan
from actors.rpc.handle import Handle
from actors.trainer.actor import Trainer
from actors.trainer.client import TrainerClient
from actors.trainer.rank_group import BorrowingRanks
from actors.trainer.turns import Turns
from train.samples import Group


class ColocatedClient(TrainerClient):
    """It has the GPUs from its start, or from a step, until it has published its weights."""

    def __init__(self, plan: Plan, turns: Turns) -> None:
        super().__init__(plan, BorrowingRanks(plan, turns))
        self._turns = turns
        self._is_in_host_memory = False

    async def step(self, groups: Sequence[Group]) -> dict[str, float]:
        await self._take_turn()
        return await super().step(groups)

    async def publish_weights(self, engines: Sequence[Handle], to_all: bool = True) -> Failures:
        """To every engine, since all had to sleep while the ranks gathered the weights."""
        await self._take_turn()
        await self._log_notices()
        self._turns.will_wake(list(engines))
        if not self._turns.engines:
            await self._end_turn()
        return await self._transfer.publish(self._turns.engines, when_staged=self._end_turn)

    async def close(self) -> None:
        await super().close()
        self._turns.give_back()

    async def _connect(self) -> None:
        await self._turns.take()
        await super()._connect()

    async def _take_turn(self) -> None:
        await self._turns.take()
        if self._is_in_host_memory:
            await self._call(Trainer.to_device)
            self._is_in_host_memory = False

    async def _end_turn(self) -> None:
        await self._call(Trainer.to_host)
        self._is_in_host_memory = True
        self._turns.give_back()
