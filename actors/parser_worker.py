"""Parses replies away from the episode workers, many in one call."""

import asyncio
import itertools
from collections.abc import Sequence
from typing import Any

from actors.calls import ClusterError, Peer, loses_episode
from actors.plan import Plan
from parsers import Reply

Text = tuple[str, list[dict[str, Any]] | None, bool]
"""A reply's text, the tools, and whether the prompt left a reasoning block open."""


class ParserWorker:
    def start(self, plan: Plan) -> None:
        self._parser = plan.load_parser()

    def read(self, texts: Sequence[Text]) -> list[Reply | ClusterError]:
        return [self._read_one(*text) for text in texts]

    def close(self) -> None:
        pass

    def _read_one(self, text: str, tools: Any, in_reasoning: bool) -> Reply | ClusterError:
        try:
            return self._parser.read(text, tools, in_reasoning=in_reasoning)
        except Exception as error:  # A user's own `read` may raise. That must not cost the batch.
            return ClusterError(f"the parser raised {type(error).__name__}: {error}")


class ParserClient:
    """Keeps one call in flight for each worker. What arrives meanwhile forms the next batch."""

    def __init__(self, workers: Sequence[Peer]) -> None:
        self._waiting: asyncio.Queue[tuple[Text, asyncio.Future[Reply]]] = asyncio.Queue()
        self._senders = [asyncio.create_task(self._send_batches(worker)) for worker in workers]

    async def read(self, text: str, tools: Any, in_reasoning: bool) -> Reply:
        answer = asyncio.get_running_loop().create_future()
        self._waiting.put_nowait(((text, tools, in_reasoning), answer))
        with loses_episode("parser"):
            return await answer

    async def _send_batches(self, worker: Peer) -> None:
        while True:
            batch = [await self._waiting.get()]
            batch += [self._waiting.get_nowait() for _ in range(self._waiting.qsize())]
            try:
                replies = await worker.call("read", [text for text, _ in batch])
            except ClusterError as error:
                replies = itertools.repeat(error)
            for (_, answer), reply in zip(batch, replies, strict=False):
                if answer.cancelled():
                    continue
                if isinstance(reply, ClusterError):
                    answer.set_exception(reply)
                else:
                    answer.set_result(reply)
