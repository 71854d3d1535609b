"""Parses replies away from the episode workers, many in one call."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

from actors.plan import Plan
from actors.rpc.handle import ActorDied, ClusterError, Handle, loses_episode
from actors.rpc.status import Status
from parsers import Reply

Text = tuple[str, list[dict[str, Any]] | None, bool]
"""This holds a reply's text, the tools, and whether the prompt left a reasoning block open."""
_Request = tuple[Text, asyncio.Future[Reply]]

MAX_DEATHS = 5


class ParserWorker:
    """It is synchronous, so that a user's parser runs on the main thread, where signals work."""

    def start(self, plan: Plan) -> None:
        self._parser = plan.load_parser()

    def read(self, texts: Sequence[Text]) -> list[Reply | ClusterError]:
        return [self._read_one(*text) for text in texts]

    def status(self) -> Status:
        return Status()

    def close(self) -> None:
        pass

    def _read_one(self, text: str, tools: Any, in_reasoning: bool) -> Reply | ClusterError:
        try:
            return self._parser.read(text, tools, in_reasoning=in_reasoning)
        except Exception as error:  # A user's own `read` may raise. That must not cost the batch.
            return ClusterError(f"the parser raised {type(error).__name__}: {error}")


class ParserClient:
    """Keeps one call in flight for each worker. What arrives meanwhile forms the next batch."""

    def __init__(self, find_workers: Callable[[], Awaitable[Sequence[Handle]]]) -> None:
        self._find_workers = find_workers
        self._waiting: asyncio.Queue[_Request] = asyncio.Queue()
        self._calls: dict[Handle, asyncio.Task[None]] = {}
        self._sender = asyncio.create_task(self._send_batches())

    async def read(self, text: str, tools: Any, in_reasoning: bool) -> Reply:
        """A text whose worker died goes to another, unless it seems to be what kills them."""
        with loses_episode("parser"):
            for _ in range(MAX_DEATHS - 1):
                with suppress(ActorDied):
                    return await self._ask((text, tools, in_reasoning))
            return await self._ask((text, tools, in_reasoning))

    async def _ask(self, text: Text) -> Reply:
        answer = asyncio.get_running_loop().create_future()
        self._waiting.put_nowait((text, answer))
        return await answer

    async def _send_batches(self) -> None:
        while True:
            batch = [await self._waiting.get()]
            try:
                worker = await self._idle_worker()
            except ClusterError as error:
                _answer(batch, [error])
                continue
            batch += [self._waiting.get_nowait() for _ in range(self._waiting.qsize())]
            self._calls[worker] = asyncio.create_task(self._send(worker, batch))

    async def _idle_worker(self) -> Handle:
        while True:
            if idle := [w for w in await self._find_workers() if w not in self._calls]:
                return idle[0]
            await asyncio.wait(self._calls.values(), return_when=asyncio.FIRST_COMPLETED)

    async def _send(self, worker: Handle, batch: list[_Request]) -> None:
        try:
            _answer(batch, await worker.call(ParserWorker.read, [text for text, _ in batch]))
        except ClusterError as error:
            _answer(batch, [error] * len(batch))
        finally:
            del self._calls[worker]


def _answer(batch: list[_Request], replies: Sequence[Reply | ClusterError]) -> None:
    for (_, answer), reply in zip(batch, replies, strict=True):
        if answer.cancelled():
            continue
        if isinstance(reply, ClusterError):
            answer.set_exception(reply)
        else:
            answer.set_result(reply)
