"""Brings the trainer's weights to the engines. They never pass through the driver.

A transfer ends at its deadline, with the names of those that it was still waiting for.
"""

import asyncio
from collections.abc import Iterable, Sequence
from typing import Any

from actors.calls import ClusterError, Peer
from actors.config import EngineConfig
from actors.nccl_sender import receiver_settings
from train.config import TrainConfig


class WeightTransfer:
    def __init__(
        self,
        ranks: Sequence[Peer],
        engines: Sequence[Peer],
        train: TrainConfig,
        engine: EngineConfig,
    ) -> None:
        """Both configs have their GPU shares filled in."""
        self._ranks, self._engines = ranks, engines
        self._timeout, self._gpus_each = train.transfer_timeout, engine.tensor_parallel
        # NCCL refuses two members on one GPU.
        possible = engine.backend == "vllm" and min(train.gpus or 0, engine.gpus or 0) >= 1
        if train.weight_transfer == "nccl" and not possible:
            raise ClusterError(
                "train.weight_transfer=nccl needs engine=vllm, and whole GPUs for engines and ranks"
            )
        self._by_nccl = possible and train.weight_transfer != "objects"
        self._joined = False
        self._unanswered: dict[str, str] = {}

    async def publish(self) -> None:
        """Returns once every engine samples with the trainer's weights."""
        try:
            async with asyncio.timeout(self._timeout):
                await (self._broadcast() if self._by_nccl else self._send_buckets())
        except TimeoutError:
            waits = ", ".join(f"{name} in {method}" for name, method in self._unanswered.items())
            raise ClusterError(
                f"the weights did not reach the engines in train.transfer_timeout="
                f"{self._timeout:g} s. Still waiting for: {waits}"
            ) from None

    async def _send_buckets(self) -> None:
        version = await self._call(self._ranks, "begin_weights")
        index = 0
        while bucket := await self._call(self._ranks, "next_bucket"):
            await self._call(self._engines, "stage_weights", index, bucket)
            index += 1
        await self._call(self._engines, "load_weights", version)

    async def _broadcast(self) -> None:
        """Both ends of an NCCL call block until the other makes it, so they are made together."""
        if not self._joined:
            await self._join()
        version, announcement = await self._call(self._ranks[:1], "announce_weights")
        await asyncio.gather(
            self._call(self._engines, "receive_weights", version, announcement),
            self._call(self._ranks, "broadcast_weights"),
        )

    async def _join(self) -> None:
        sender, receivers = self._ranks[:1], len(self._engines) * self._gpus_each
        address = await self._call(sender, "free_address")
        joins = [self._call(sender, "open_broadcast", address, receivers)]
        for index, engine in enumerate(self._engines):
            settings = receiver_settings(address, receivers, index * self._gpus_each)
            joins.append(self._call([engine], "join_broadcast", settings))
        await asyncio.gather(*joins)
        self._joined = True

    async def _call(self, peers: Iterable[Peer], method: str, *args: Any) -> Any:
        """Returns the first peer's answer."""

        async def call(peer: Peer) -> Any:
            self._unanswered[peer.name] = method
            answer = await peer.call(method, *args, timeout=2 * self._timeout)
            del self._unanswered[peer.name]
            return answer

        return next(iter(await asyncio.gather(*map(call, peers))), None)
