"""The part of the vLLM back end that receives weights by broadcast."""

from typing import Any


class VllmReceiver:
    _llm: Any

    async def join_broadcast(self, settings: dict[str, Any]) -> None:
        await self._on_workers("join_broadcast", settings)

    async def leave_broadcast(self) -> None:
        await self._on_workers("leave_broadcast")

    async def receive(self, announcement: dict[str, Any]) -> None:
        await self._on_workers("receive_broadcast", announcement)
        await forget_prefixes(self._llm)

    async def _on_workers(self, method: str, *args: Any) -> None:
        """Calls a method of `ReceivingWorker`, which returns the traceback of any failure."""
        tracebacks = list(filter(None, await self._llm.collective_rpc(method, args=args)))
        if tracebacks:
            causes = dict.fromkeys(text.strip().splitlines()[-1] for text in tracebacks)
            error = RuntimeError("; ".join(causes))
            error.add_note("\n".join(tracebacks))
            raise error


async def forget_prefixes(llm: Any) -> None:
    if not await llm.reset_prefix_cache(reset_running_requests=True):
        raise RuntimeError("vLLM kept a prefix cache that the old weights computed")
