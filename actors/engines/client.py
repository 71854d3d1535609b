"""Presents the engine actors as one sampler.

A conversation stays on one engine. If that engine dies or drains, the reply resumes on another
from the last token that came back.
"""

import asyncio
import hashlib
from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace

from actors.engines.engine import Engine
from actors.rpc.handle import ActorDied, AsyncMethod, ClusterError, Handle, T, Ts, loses_episode
from actors.rpc.registry import Registry, is_available
from environments.endpoint import MODEL_NAME
from environments.models.sampling import Completion, Sampler, Sampling

Failures = dict[Handle, ClusterError]
PIECE_TOKENS = 1024
"""One request asks for at most this many, which bounds the work that an engine's death wastes."""
MAX_DEATHS = 5
"""A request fails after this many engines die while sampling it, since it may be the cause."""


class EngineClient(Sampler):
    config = SimpleNamespace(model_name=MODEL_NAME)

    def __init__(self, registry: Registry, key: str, engine: str | None = None) -> None:
        """Clients with one `key` move to the same engine, where they share a prefix cache."""
        self._registry, self._key = registry, key
        self._engine = registry.get(engine)

    async def sample(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        asked = replace(sampling, max_tokens=min(sampling.max_tokens, PIECE_TOKENS))
        with loses_episode("engine"):
            piece = await self._sample_on_any(prompt_ids, asked)
        is_cut = piece.ending == "length" and len(piece.token_ids) == PIECE_TOKENS
        return replace(piece, ending="interrupted") if is_cut else piece

    async def _sample_on_any(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        died = set()
        while True:
            engine = await self._pick()
            try:
                return await engine.call(Engine.sample, prompt_ids, sampling)
            except ActorDied:
                died.add(engine.name)
                if len(died) == MAX_DEATHS:
                    raise

    async def _pick(self) -> Handle:
        engine = self._engine
        if not (engine and is_available(engine) and self._registry.get(engine.name)):
            engine = self._engine = max(await self._registry.wait_for("engine"), key=self._affinity)
        return engine

    def _affinity(self, engine: Handle) -> bytes:
        return hashlib.blake2b(f"{self._key} {engine.name}".encode(), digest_size=8).digest()


class EngineFanout:
    """Calls the engines that have not failed so far."""

    def __init__(self, engines: Sequence[Handle], timeout: float) -> None:
        self._engines, self._timeout = engines, timeout
        self.failures: Failures = {}

    @property
    def remaining(self) -> list[Handle]:
        return [engine for engine in self._engines if engine not in self.failures]

    def among(self, engines: Sequence[Handle]) -> "EngineFanout":
        """For some of the engines. One that fails there has failed here."""
        some = EngineFanout(engines, self._timeout)
        some.failures = self.failures
        return some

    async def call(self, method: AsyncMethod[*Ts, T], *args: *Ts) -> dict[Handle, T]:
        """Calls the engines, then marks dead all that failed in this call or an earlier one."""
        answers = await self.attempt(method, *args)
        for engine in self.failures:
            engine.mark_dead()
        return answers

    async def attempt(self, method: AsyncMethod[*Ts, T], *args: *Ts) -> dict[Handle, T]:
        """Calls the engines but marks none dead, since the fault may be the trainer's."""
        answers = {}

        async def call(engine: Handle) -> None:
            try:
                answers[engine] = await engine.call(method, *args, timeout=self._timeout)
            except ClusterError as error:
                self.failures[engine] = error

        await asyncio.gather(*map(call, self.remaining))
        return answers
