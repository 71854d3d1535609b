"""Brings the trainer's weights to the engines. They never pass through the driver.

A transfer ends at its deadline. An engine that fails or is late drops out of it, and is marked
dead, so that none samples on with old weights. A trainer that dies while it hands out buckets
costs no engine.
"""

import asyncio
from collections.abc import Iterable, Sequence
from typing import Any

from actors.config import EngineConfig
from actors.rpc.handle import ClusterError, NoAnswer, Peer
from actors.trainer.nccl import receiver_settings
from train.config import TrainConfig

Failures = dict[Peer, ClusterError]


class Delivery:
    """Calls the engines that have not failed so far."""

    def __init__(self, engines: Sequence[Peer], timeout: float) -> None:
        self._engines, self._timeout = engines, timeout
        self.failures: Failures = {}

    async def call(self, method: str, *args: Any) -> None:
        """Then gives up every engine that has failed, in this call or an earlier one."""
        await self.attempt(method, *args)
        for engine in self.failures:
            engine.mark_dead()

    async def attempt(self, method: str, *args: Any) -> None:
        """Gives up no engine yet, since the fault may turn out to be the trainer's."""

        async def call(engine: Peer) -> None:
            try:
                await engine.call(method, *args, timeout=self._timeout)
            except ClusterError as error:
                self.failures[engine] = error

        await asyncio.gather(*(call(e) for e in self._engines if e not in self.failures))


class WeightTransfer:
    def __init__(self, ranks: Sequence[Peer], train: TrainConfig, engine: EngineConfig) -> None:
        """Both configs have their GPU shares filled in."""
        self._ranks = ranks
        self._timeout, self._gpus_each = train.transfer_timeout, engine.tensor_parallel
        # NCCL refuses two members on one GPU.
        possible = engine.backend == "vllm" and min(train.gpus or 0, engine.gpus or 0) >= 1
        if train.weight_transfer == "nccl" and not possible:
            raise ClusterError(
                "train.weight_transfer=nccl needs engine=vllm, and whole GPUs for engines and ranks"
            )
        self._by_nccl = possible and train.weight_transfer != "objects" and not engine.plugin
        self._joined: list[Peer] = []
        self._unanswered: dict[Peer, str] = {}

    async def publish(self, engines: Sequence[Peer], to_all: bool = True) -> Failures:
        """A few new engines get Ray objects, which spares the others a new NCCL group."""
        if not engines:
            return {}
        if self._by_nccl and to_all:
            await self._broadcast(list(engines))
            return {}
        return await self._send_buckets(engines)

    async def _send_buckets(self, engines: Sequence[Peer]) -> Failures:
        delivery = Delivery(engines, self._timeout)
        version = await self._call(self._ranks, "begin_weights")
        index = 0
        while bucket := await self._call(self._ranks, "next_bucket"):
            # A bucket dies with its rank. The next call then raises, and the engines are kept.
            await delivery.attempt("stage_weights", index, bucket)
            index += 1
        await delivery.call("load_weights", version)
        return delivery.failures

    async def _broadcast(self, engines: list[Peer]) -> None:
        """Both ends of an NCCL call block until the other makes it, so they are made together."""
        try:
            if self._joined != engines:
                await self._join(engines)
            version, announcement = await self._call(self._ranks[:1], "announce_weights")
            await asyncio.gather(
                self._call(engines, "receive_weights", version, announcement),
                self._call(self._ranks, "broadcast_weights"),
            )
        except ClusterError as error:
            # Whoever is still in the call waits for a member that will never come.
            waits = ", ".join(f"{p.name} in {method}" for p, method in self._unanswered.items())
            for peer in self._unanswered:
                peer.mark_dead()
            raise NoAnswer(f"{error}. Still in the broadcast: {waits}", error.details) from error

    async def _join(self, engines: list[Peer]) -> None:
        sender, receivers = self._ranks[:1], len(engines) * self._gpus_each
        address = await self._call(sender, "free_address")
        joins = [self._call(sender, "open_broadcast", address, receivers)]
        for index, engine in enumerate(engines):
            settings = receiver_settings(address, receivers, index * self._gpus_each)
            joins.append(self._call([engine], "join_broadcast", settings))
        await asyncio.gather(*joins)
        self._joined = engines

    async def _call(self, peers: Iterable[Peer], method: str, *args: Any) -> Any:
        """Returns the first peer's answer."""

        async def call(peer: Peer) -> Any:
            self._unanswered[peer] = method
            answer = await peer.call(method, *args, timeout=self._timeout)
            del self._unanswered[peer]
            return answer

        return next(iter(await asyncio.gather(*map(call, peers))), None)
