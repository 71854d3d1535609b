"""The part of the vLLM back end that receives weights by broadcast."""

from typing import Any


class VllmReceiver:
    _llm: Any

    async def join_broadcast(self, settings: dict[str, Any]) -> None:
        from vllm.distributed.weight_transfer.base import WeightTransferInitRequest

        await self._llm.init_weight_transfer_engine(WeightTransferInitRequest(settings))

    async def leave_broadcast(self) -> None:
        await self._llm.collective_rpc("leave_broadcast")

    async def receive(self, announcement: dict[str, Any]) -> None:
        from vllm.distributed.weight_transfer.base import WeightTransferUpdateRequest

        await self._llm.start_weight_update()
        await self._llm.update_weights(WeightTransferUpdateRequest(announcement))
        await self._llm.finish_weight_update()
        await forget_prefixes(self._llm)


async def forget_prefixes(llm: Any) -> None:
    if not await llm.reset_prefix_cache(reset_running_requests=True):
        raise RuntimeError("vLLM kept a prefix cache that the old weights computed")
