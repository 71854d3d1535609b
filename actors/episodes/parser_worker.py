"""Parses replies away from the episode workers."""

from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from actors.plan import Plan
from actors.rpc.batching import TakesBatches
from actors.rpc.handle import ActorDied, Handle, loses_episode
from actors.rpc.status import Status
from environments.messages import Tools
from parsers import Reply

Text = tuple[str, Tools | None, bool]
"""This holds a reply's text, the tools, and whether the prompt left a reasoning block open."""

MAX_DEATHS = 5


class ParserWorker(TakesBatches):
    async def start(self, plan: Plan) -> None:
        self._parser = plan.load_parser()

    async def read(self, text: str, tools: Tools | None, in_reasoning: bool) -> Reply:
        return self._parser.read(text, tools, in_reasoning=in_reasoning)

    async def status(self) -> Status:
        return Status()

    async def close(self) -> None:
        pass


class ParserClient:
    """Sends each text to the worker that has the fewest from this process."""

    def __init__(self, find_workers: Callable[[], Awaitable[Sequence[Handle]]]) -> None:
        self._find_workers = find_workers
        self._in_flight: Counter[str] = Counter()

    async def read(self, text: str, tools: Tools | None, in_reasoning: bool) -> Reply:
        """A text whose worker died goes to another, unless it seems to be what kills them."""
        with loses_episode("parser"):
            for _ in range(MAX_DEATHS - 1):
                with suppress(ActorDied):
                    return await self._ask((text, tools, in_reasoning))
            return await self._ask((text, tools, in_reasoning))

    async def _ask(self, text: Text) -> Reply:
        worker = min(await self._find_workers(), key=lambda worker: self._in_flight[worker.name])
        self._in_flight[worker.name] += 1
        try:
            return await worker.call(ParserWorker.read, *text)
        finally:
            self._in_flight[worker.name] -= 1
