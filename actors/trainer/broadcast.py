"""The driver's side of an NCCL broadcast of the weights."""

import asyncio
from collections.abc import Sequence
from typing import Any

from actors.config import EngineConfig
from actors.engines.client import Failures
from actors.engines.engine import Engine, Evidence
from actors.rpc.handle import ClusterError, Handle, Method, NoAnswer, Ts
from actors.trainer.actor import Trainer
from actors.trainer.nccl import receiver_settings
from train.config import TrainConfig


class Broadcast:
    def __init__(
        self, ranks: Sequence[Handle], train: TrainConfig, engine: EngineConfig, probes: bool
    ) -> None:
        self._ranks, self._probes = ranks, probes
        self._timeout, self._gpus_each = train.transfer_timeout, engine.tensor_parallel
        self._joined: list[Handle] = []
        self._unanswered: dict[Handle, str] = {}

    async def send(self, engines: list[Handle]) -> tuple[int, dict[Handle, Evidence], Failures]:
        """Both ends of an NCCL call block until the other makes it, so they are made together."""
        try:
            if self._joined != engines:
                await self._join(engines)
            version, announcement = await self._call(self._ranks[:1], Trainer.announce_weights)
            update = version, announcement, self._probes
            _, *evidence = await asyncio.gather(
                self._call(self._ranks, Trainer.broadcast_weights),
                *(self._call([engine], Engine.receive_weights, *update) for engine in engines),
            )
            return version, dict(zip(engines, evidence, strict=True)), {}
        except ClusterError as error:
            # Any actor that is still in the call waits for a member that will never come.
            waits = ", ".join(f"{p.name} in {method}" for p, method in self._unanswered.items())
            for actor in self._unanswered:
                actor.mark_dead()
            raise NoAnswer(f"{error}. Still in the broadcast: {waits}", error.details) from error

    async def _join(self, engines: list[Handle]) -> None:
        sender, receivers = self._ranks[:1], len(engines) * self._gpus_each
        address = await self._call(sender, Trainer.free_address)
        joins = [self._call(sender, Trainer.open_broadcast, address, receivers)]
        for index, engine in enumerate(engines):
            settings = receiver_settings(address, receivers, index * self._gpus_each)
            joins.append(self._call([engine], Engine.join_broadcast, settings))
        await asyncio.gather(*joins)
        self._joined = engines

    async def _call(self, actors: Sequence[Handle], method: Method[*Ts, Any], *args: *Ts) -> Any:
        """Returns the first actor's answer."""

        async def call(actor: Handle) -> Any:
            self._unanswered[actor] = method.__name__
            answer = await actor.call(method, *args, timeout=self._timeout)
            del self._unanswered[actor]
            return answer

        return (await asyncio.gather(*map(call, actors)))[0]
