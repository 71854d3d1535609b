"""Presents the teacher actors as one teacher."""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence

from actors.engines.engine import Engine
from actors.rpc.handle import Handle, loses_episode
from actors.rpc.registry import POLL_SECONDS


class Teachers:
    def __init__(self, ready: Callable[[], Sequence[Handle]]) -> None:
        self._ready = ready
        self._tokens: Counter[Handle] = Counter()
        """What each is scoring now."""

    async def score(self, sequences: list[list[int]]) -> list[list[float]]:
        """Waits while there is no teacher. The supervisor stops the run if none comes back."""
        while not (ready := self._ready()):
            await asyncio.sleep(POLL_SECONDS)
        teacher = min(ready, key=self._tokens.__getitem__)
        work = Counter({teacher: sum(map(len, sequences))})
        self._tokens += work
        try:
            with loses_episode("teacher"):
                return await teacher.call(Engine.score, sequences)
        finally:
            self._tokens -= work
