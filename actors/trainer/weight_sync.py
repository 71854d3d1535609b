"""Syncs the trainer's weights to the engines. They never pass through the driver.

A transfer ends at its deadline. An engine that fails or is late drops out of it, and is marked
dead, so that none keeps sampling with old weights. If the trainer dies while it sends buckets,
no engine is lost.
"""

import asyncio
from collections.abc import Sequence
from typing import Any

from actors.config import EngineConfig
from actors.engines.client import EngineFanout, Failures
from actors.engines.engine import Engine, Evidence
from actors.rpc.handle import ClusterError, Handle, Method, NoAnswer, Ts
from actors.trainer.actor import Trainer
from actors.trainer.nccl import receiver_settings
from actors.trainer.weight_proof import WeightProof
from train.config import TrainConfig

Shown = dict[Handle, Evidence]


class WeightTransfer:
    def __init__(
        self,
        ranks: Sequence[Handle],
        train: TrainConfig,
        engine: EngineConfig,
        proof: WeightProof | None = None,
    ) -> None:
        """Both configs have their GPU shares filled in."""
        self._ranks, self._proof, self._probes = ranks, proof, bool(proof and proof.probes)
        self._timeout, self._gpus_each = train.transfer_timeout, engine.tensor_parallel
        # NCCL refuses two members on one GPU.
        possible = engine.kind.multi_gpu and min(train.gpus or 0, engine.gpus or 0) >= 1
        if train.weight_transfer == "nccl" and not possible:
            raise ClusterError(
                "train.weight_transfer=nccl needs engine=vllm, and whole GPUs for engines and ranks"
            )
        self._by_nccl = possible and train.weight_transfer != "objects" and not engine.plugin
        self._joined: list[Handle] = []
        self._unanswered: dict[Handle, str] = {}

    async def publish(self, engines: Sequence[Handle], to_all: bool = True) -> Failures:
        """A few new engines get Ray objects, which spares the others a new NCCL group."""
        if not engines:
            return {}
        failures: Failures = {}
        if self._by_nccl and to_all:
            version, evidence = await self._broadcast(list(engines))
        else:
            version, evidence, failures = await self._send_buckets(engines)
        if self._proof and evidence:
            sent = await self._call(self._ranks[:1], Trainer.sent_checksums)
            failures |= await self._proof.check(sent, evidence, version)
        return failures

    async def _send_buckets(self, engines: Sequence[Handle]) -> tuple[int, Shown, Failures]:
        fanout = EngineFanout(engines, self._timeout)
        version = await self._call(self._ranks, Trainer.begin_weights)
        index = 0
        while bucket := await self._call(self._ranks, Trainer.next_bucket):
            # A bucket dies with its rank. The next call then raises, and the engines are kept.
            await fanout.attempt(Engine.stage_weights, index, bucket)
            index += 1
        evidence = await fanout.call(Engine.load_weights, version, self._probes)
        return version, evidence, fanout.failures

    async def _broadcast(self, engines: list[Handle]) -> tuple[int, Shown]:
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
            return version, dict(zip(engines, evidence, strict=True))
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
