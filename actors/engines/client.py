"""Presents the engine actors as the kind of server that Atropos's ManagedServer expects.

A conversation stays on one engine. If that engine dies or drains, the reply resumes on another
from the last token that came back.
"""

import asyncio
import hashlib
from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from actors.engines.backend import Sampling
from actors.engines.engine import Completion, Engine
from actors.rpc.handle import ActorDied, AsyncMethod, ClusterError, Handle, Ts, loses_episode
from actors.rpc.registry import Registry, is_available
from environments.endpoint import MODEL_NAME

Failures = dict[Handle, ClusterError]
PIECE_TOKENS = 1024
"""One request asks for at most this many, which bounds the work that an engine's death wastes."""
MAX_DEATHS = 5
"""A reply fails after this many engines die while sampling it, since it may be the cause."""


class EngineClient:
    config = SimpleNamespace(model_name=MODEL_NAME)

    def __init__(
        self, registry: Registry, key: str, engine: str | None = None, **filters: Any
    ) -> None:
        """Clients with one `key` move to the same engine, where they share a prefix cache."""
        self._registry, self._key, self._filters = registry, key, filters
        self._engine = registry.get(engine)

    async def tokens_and_logprobs_completion(
        self,
        *,
        input_ids: list[int],
        max_tokens: int,
        temperature: float = 1.0,
        stop_token_ids: Sequence[int] = (),
        n: int = 1,
        prompt: str = "",
        model: str = "",
    ) -> tuple[list[int], list[list[int]], list[list[float]], list[dict[str, Any]]]:
        """Takes no top_p or the like: they would sample from a policy that is not being trained."""
        sampling = Sampling(max_tokens, temperature, tuple(stop_token_ids), **self._filters)
        with loses_episode("engine"):
            done = [await self.generate(input_ids, sampling) for _ in range(n)]
        endings = [{"type": c.finish_reason, "policy_versions": c.versions} for c in done]
        return input_ids, [c.token_ids for c in done], [c.logprobs for c in done], endings

    async def generate(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        completion, died = Completion(), set()
        while (remaining := sampling.max_tokens - len(completion.token_ids)) > 0:
            engine, asked = await self._pick(), min(remaining, PIECE_TOKENS)
            ids = prompt_ids + completion.token_ids
            try:
                piece = await engine.call(Engine.generate, ids, replace(sampling, max_tokens=asked))
            except ActorDied:
                died.add(engine.name)
                if len(died) == MAX_DEATHS:
                    raise
                continue
            completion.extend(piece)
            if piece.finish_reason != "length" or len(piece.token_ids) < asked:
                break
        return completion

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

    async def call(self, method: AsyncMethod[*Ts, None], *args: *Ts) -> None:
        """Calls the engines, then marks dead all that failed in this call or an earlier one."""
        await self.attempt(method, *args)
        for engine in self.failures:
            engine.mark_dead()

    async def attempt(self, method: AsyncMethod[*Ts, None], *args: *Ts) -> None:
        """Calls the engines but marks none dead, since the fault may be the trainer's."""

        async def call(engine: Handle) -> None:
            try:
                await engine.call(method, *args, timeout=self._timeout)
            except ClusterError as error:
                self.failures[engine] = error

        await asyncio.gather(*(call(e) for e in self._engines if e not in self.failures))
