"""Syncs the trainer's weights to the engines. They never pass through the driver.

Engines on the first rank's node read buckets from its memory, and the others get Ray objects.

A transfer ends at its deadline. An engine that fails or is late drops out of it, and is marked
dead, so that none keeps sampling with old weights. If the trainer dies while it sends buckets,
no engine is lost.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from actors.config import EngineConfig
from actors.engines.client import EngineFanout, Failures
from actors.engines.duties import NO_DUTIES, Duties
from actors.engines.engine import Engine
from actors.engines.staging import SharedFile
from actors.rpc.handle import ClusterError, Handle, Method, Ts
from actors.trainer.actor import Trainer
from actors.trainer.broadcast import Broadcast
from actors.trainer.weight_proof import WeightProof
from train.config import TrainConfig

log = logging.getLogger(__name__)

Step = Callable[[], Awaitable[None]]


class WeightTransfer:
    def __init__(
        self,
        ranks: Sequence[Handle],
        train: TrainConfig,
        engine: EngineConfig,
        proof: WeightProof | None = None,
        duties: Duties = NO_DUTIES,
    ) -> None:
        """Both configs have their GPU shares filled in."""
        self._ranks, self._proof, self._probes = ranks, proof, bool(proof and proof.probes)
        self._timeout = train.transfer_timeout
        self._sends_adapter = bool(duties.adapter_rank)
        # NCCL refuses two members on one GPU.
        possible = engine.kind.multi_gpu and min(train.gpus or 0, engine.gpus or 0) >= 1
        possible &= not duties.takes_turns
        if train.weight_transfer == "nccl" and not possible:
            raise ClusterError(
                "train.weight_transfer=nccl needs engine=vllm, and whole GPUs for engines and "
                "ranks, each their own"
            )
        self._by_nccl = possible and train.weight_transfer != "objects" and not engine.plugin
        self._may_share = train.weight_transfer != "objects"
        self._has_warned = False
        self._broadcast = Broadcast(ranks, train, engine, self._probes)

    async def publish(
        self, engines: Sequence[Handle], to_all: bool = True, when_staged: Step | None = None
    ) -> Failures:
        """A few new engines get buckets, as colocated engines always do."""
        if not engines:
            return {}
        if self._by_nccl and to_all and not self._sends_adapter:
            version, evidence, failures = await self._broadcast.send(list(engines))
        else:
            fanout, near = EngineFanout(engines, self._timeout), self._near(engines)
            stage = self._stage_adapter if self._sends_adapter else self._stage
            version = await stage(fanout, near)
            if when_staged:
                await when_staged()
            evidence = await fanout.call(Engine.load_weights, version, self._probes)
            failures = fanout.failures
            if near:
                # An engine that was given up may still be reading. A base is sent only once, and
                # the first weights precede the optimiser's state, which may need their room.
                reuses = to_all and not (failures or self._sends_adapter)
                if obstacle := await self._call(self._ranks[:1], Trainer.end_sharing, reuses):
                    self._warn(obstacle)
        if self._proof and evidence:
            sent = await self._call(self._ranks[:1], Trainer.sent_checksums)
            failures |= await self._proof.check(sent, evidence, version)
            size = await self._call(self._ranks[:1], Trainer.take_sent_bytes)
            self._proof.metrics["weights/bytes"] = size
        return failures

    def _near(self, engines: Sequence[Handle]) -> list[Handle]:
        node = self._ranks[0].node
        return [engine for engine in engines if self._may_share and node and engine.node == node]

    async def _stage(self, fanout: EngineFanout, near: list[Handle]) -> int:
        merged, index = not self._sends_adapter, 0
        version = await self._call(self._ranks, Trainer.begin_weights, merged, bool(near))
        while bucket := await self._call(self._ranks, Trainer.next_bucket):
            # A bucket dies with its rank. The next call then raises, and the engines are kept.
            if isinstance(bucket, SharedFile):
                await self._stage_shared(fanout, near, index, bucket)
            else:
                await fanout.attempt(Engine.stage_weights, index, bucket)
            index += 1
        return version

    async def _stage_shared(
        self, fanout: EngineFanout, near: list[Handle], index: int, bucket: SharedFile
    ) -> None:
        obstacles = await fanout.among(near).attempt(Engine.stage_shared, index, bucket)
        if others := [engine for engine in fanout.remaining if obstacles.get(engine, True)]:
            # Before any warning, since this raises if the obstacle is the rank's death.
            copy = await self._call(self._ranks[:1], Trainer.bucket_as_object)
            await fanout.among(others).attempt(Engine.stage_weights, index, copy)
        for engine, obstacle in obstacles.items():
            if obstacle:
                self._warn(f"{engine.name} cannot read the trainer's memory ({obstacle})")

    def _warn(self, obstacle: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                f"Weights go as Ray objects, which is slower than shared memory: {obstacle}. "
                "To choose that yourself, set train.weight_transfer=objects."
            )

    async def _stage_adapter(self, fanout: EngineFanout, near: list[Handle]) -> int:
        """An engine without weights gets the base too."""
        answers = await fanout.attempt(Engine.has_weights)
        if blank := [engine for engine, has_weights in answers.items() if not has_weights]:
            await self._stage(fanout.among(blank), [e for e in near if e in blank])
        version, adapter = await self._call(self._ranks, Trainer.share_adapter)
        await fanout.attempt(Engine.stage_adapter, adapter)
        # If the adapter died with its rank this raises, and the engines are kept.
        await self._call(self._ranks[:1], Trainer.sent_checksums)
        return version

    async def _call(self, ranks: Sequence[Handle], method: Method[*Ts, Any], *args: *Ts) -> Any:
        """Returns the first rank's answer."""
        calls = (rank.call(method, *args, timeout=self._timeout) for rank in ranks)
        return (await asyncio.gather(*calls))[0]
