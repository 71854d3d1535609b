"""The engine actors, behind the interface that Atropos's ManagedServer expects of a server.

A conversation stays on one engine. When that dies or leaves, a reply goes on elsewhere from the
last token that came back.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from actors.engines.backend import Sampling
from actors.engines.engine import Span
from actors.rpc.handle import ActorDied, Peer, loses_episode
from actors.rpc.registry import Directory, takes_work
from environments.endpoint import MODEL_NAME

PIECE_TOKENS = 1024
"""The most that one request asks for, and so the most that an engine's death makes it repeat."""
MAX_DEATHS = 5
"""Under one reply, which may be what kills them."""


class EngineClient:
    config = SimpleNamespace(model_name=MODEL_NAME)

    def __init__(
        self, directory: Directory, key: str, engine: str | None = None, **cut: Any
    ) -> None:
        """Clients with one `key` move to the same engine, where they share a prefix cache."""
        self._directory, self._key, self._cut = directory, key, cut
        self._engine = directory.get(engine)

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
        sampling = Sampling(max_tokens, temperature, tuple(stop_token_ids), **self._cut)
        with loses_episode("engine"):
            spans = [await self.generate(input_ids, sampling) for _ in range(n)]
        endings = [{"type": s.finish_reason, "policy_versions": s.versions} for s in spans]
        return input_ids, [s.token_ids for s in spans], [s.logprobs for s in spans], endings

    async def generate(self, prompt_ids: list[int], sampling: Sampling) -> Span:
        span, died = Span(), set()
        while (room := sampling.max_tokens - len(span.token_ids)) > 0:
            engine, asked = await self._pick(), min(room, PIECE_TOKENS)
            try:
                piece = await engine.call(
                    "generate", prompt_ids + span.token_ids, replace(sampling, max_tokens=asked)
                )
            except ActorDied:
                died.add(engine.name)
                if len(died) == MAX_DEATHS:
                    raise
                continue
            span.extend(piece)
            if piece.finish_reason != "length" or len(piece.token_ids) < asked:
                break
        return span

    async def _pick(self) -> Peer:
        engine = self._engine
        if not (engine and takes_work(engine) and self._directory.get(engine.name)):
            engine = self._engine = max(
                await self._directory.wait_for("engine"), key=self._affinity
            )
        return engine

    def _affinity(self, engine: Peer) -> bytes:
        return hashlib.blake2b(f"{self._key} {engine.name}".encode(), digest_size=8).digest()
