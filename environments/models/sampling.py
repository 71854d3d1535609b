"""The one request and the one result of sampling, from an engine's back end up to an episode.

A sampler may return a reply in pieces. `sample_reply` is the one loop that joins them.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

STOP_CHECK_TOKENS = 32
"""With stop strings, a reply is sampled in pieces of this length and checked after each."""


@dataclass(frozen=True)
class Sampling:
    """Only evaluation sets top-p or top-k, so that logprobs to train on are the policy's own."""

    max_tokens: int
    temperature: float
    stop_ids: tuple[int, ...] = ()
    top_p: float = 1.0
    top_k: int = -1
    routing_from: int | None = None
    """Asks for the experts of the tokens from this position on."""


@dataclass(frozen=True)
class Completion:
    """Holds sampled tokens and their logprobs. A stop id, if any, comes last."""

    token_ids: list[int]
    logprobs: list[float]
    ending: Literal["stop", "length", "interrupted"]
    """An interrupted completion is only a piece of its reply, which another request continues."""
    cached_tokens: int = 0
    """This many of the prompt's tokens came from the prefix cache."""
    versions: list[int] = field(default_factory=list)
    """The policy version that sampled each token. Only a run's own engines know it."""
    routing: np.ndarray | None = field(default=None, compare=False)
    """[tokens, layers, experts], from `routing_from` up to the token before the last sampled."""

    def followed_by(self, later: "Completion") -> "Completion":
        ids, logprobs = self.token_ids + later.token_ids, self.logprobs + later.logprobs
        versions = self.versions + later.versions
        parts = [part for part in (self.routing, later.routing) if part is not None]
        routing = np.concatenate(parts) if parts else None
        return Completion(ids, logprobs, later.ending, versions=versions, routing=routing)

    def stopped_after(self, count: int) -> "Completion":
        kept = self.token_ids[:count], self.logprobs[:count]
        cut = count - len(self.token_ids) or None
        routing = None if self.routing is None else self.routing[:cut]
        return Completion(*kept, "stop", versions=self.versions[:count], routing=routing)


async def sample_reply(
    sample: Callable[[list[int], Sampling], Awaitable[Completion]],
    prompt_ids: list[int],
    sampling: Sampling,
    has_stop_string: Callable[[list[int]], bool] | None = None,
) -> Completion:
    """Samples a whole reply. It ends at the latest with the token that completes a stop string."""
    reply = Completion([], [], "length")
    while (remaining := sampling.max_tokens - len(reply.token_ids)) > 0:
        asked = min(remaining, STOP_CHECK_TOKENS) if has_stop_string else remaining
        piece = await sample(prompt_ids + reply.token_ids, replace(sampling, max_tokens=asked))
        checked, reply = len(reply.token_ids), reply.followed_by(piece)
        if reply.routing is not None:  # A token keeps the experts of the pass that first read it.
            sampling = replace(sampling, routing_from=len(prompt_ids) + len(reply.token_ids) - 1)
        if has_stop_string and has_stop_string(ids := reply.token_ids):
            ends = range(checked + 1, len(ids) + 1)
            return reply.stopped_after(next(end for end in ends if has_stop_string(ids[:end])))
        # A sampler that gives fewer tokens than were asked for has run out of context.
        if piece.ending == "stop" or (piece.ending == "length" and len(piece.token_ids) < asked):
            return reply
    return replace(reply, ending="length")


class Sampler(ABC):
    """Gives an episode exact tokens: the run's engines do, and so does an external server."""

    config: Any
    """Has the `model_name`, as an Atropos server's config does."""

    @abstractmethod
    async def sample(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        """Returns a reply, or the next piece of one."""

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
        """Atropos's form of the call, for its own ManagedServer."""
        sampling = Sampling(max_tokens, temperature, tuple(stop_token_ids))
        calls = (sample_reply(self.sample, input_ids, sampling) for _ in range(n))
        done = await asyncio.gather(*calls)
        endings = [{"type": c.ending, "policy_versions": c.versions} for c in done]
        return input_ids, [c.token_ids for c in done], [c.logprobs for c in done], endings


async def sample_atropos(server: Any, prompt_ids: list[int], sampling: Sampling) -> Completion:
    """Samples from a server that has only Atropos's form of the call."""
    _, (ids,), (logprobs,), (finish,) = await server.tokens_and_logprobs_completion(
        prompt="",
        input_ids=prompt_ids,
        n=1,
        max_tokens=sampling.max_tokens,
        stop_token_ids=list(sampling.stop_ids),
        temperature=sampling.temperature,
    )
    finish = finish if isinstance(finish, dict) else {"type": finish}
    ending: Any = "length" if finish["type"] == "length" else "stop"
    return Completion(ids, logprobs, ending, versions=finish.get("policy_versions", []))
