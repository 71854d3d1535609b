"""An engine needs this interface from the library that runs its model."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Protocol, runtime_checkable


@dataclass(frozen=True)
class Sampling:
    """Only evaluation sets top-p or top-k, so that logprobs to train on are the policy's own."""

    max_tokens: int
    temperature: float
    stop_ids: tuple[int, ...] = ()
    top_p: float = 1.0
    top_k: int = -1


@dataclass(frozen=True)
class Piece:
    """This holds tokens sampled under one set of weights. A stop id, if any, comes last."""

    token_ids: list[int]
    logprobs: list[float]
    ending: Literal["stop", "length", "interrupted"]
    cached_tokens: int = 0
    """This many of the prompt's tokens came from the prefix cache."""


class Backend(Protocol):
    """Starts from a model's config alone, and is given weights before it samples."""

    async def sample(self, prompt_ids: list[int], sampling: Sampling) -> Piece: ...

    async def interrupt(self) -> None:
        """Makes the requests in flight return what they have."""

    async def load(self, buckets: Sequence[Path]) -> None:
        """Replaces every weight and forgets all cached prefixes. Nothing is in flight."""

    def close(self) -> None: ...


@runtime_checkable
class HealthCheck(Protocol):
    """A back end with a process of its own implements this, so that its death is noticed."""

    def has_died(self) -> bool: ...


@runtime_checkable
class Receiver(Protocol):
    """A back end implements this if it can also take weights straight from the trainer's GPU."""

    async def join_broadcast(self, settings: dict[str, Any]) -> None: ...

    async def receive(self, announcement: dict[str, Any]) -> None:
        """Works like `load`, but receives the announced weights by broadcast."""
