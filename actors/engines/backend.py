"""An engine needs this interface from the library that runs its model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from environments.models.sampling import Completion, Sampling

Checksums = dict[str, int | None]
"""The `train.checksums.checksum` of each weight, by name."""

ADAPTER_PREFIX = "adapter."
"""It sets an adapter's checksums apart from those of the base."""


def joint_checksum(parts: Sequence[int | None]) -> int | None:
    """Returns the checksum of these parts together, or None if one of them has none."""
    return None if None in parts else sum(filter(None, parts)) % 2**32


class Backend(Protocol):
    """Starts from a model's config alone, and is given weights before it samples."""

    async def sample(self, prompt_ids: list[int], sampling: Sampling) -> Completion: ...

    async def interrupt(self) -> None:
        """Makes the requests in flight return what they have."""

    async def load(self, buckets: Sequence[Path]) -> None:
        """Replaces every weight and forgets all cached prefixes. Nothing is in flight."""

    def close(self) -> None: ...


@runtime_checkable
class Scorer(Protocol):
    """A back end implements this if it can score given ids, as a teacher must."""

    async def score(self, ids: list[int]) -> list[float]:
        """Returns the logprob at temperature 1 of every token but the first."""


@runtime_checkable
class HealthCheck(Protocol):
    """A back end with a process of its own implements this, so that its death is noticed."""

    def has_died(self) -> bool: ...


@runtime_checkable
class Pingable(Protocol):
    """Such a back end implements this too, so that it is noticed if its process freezes."""

    async def ping(self) -> None: ...


@dataclass(frozen=True)
class Inspection:
    checksums: Checksums
    warnings: list[str] = field(default_factory=list)
    """What the back end's library said while it loaded them. The run's log shows each once."""


@runtime_checkable
class Inspectable(Protocol):
    """A back end implements this if it can read its weights, so that they are proved exactly."""

    async def inspect(self) -> Inspection: ...


@runtime_checkable
class Receiver(Protocol):
    """A back end implements this if it can also take weights straight from the trainer's GPU."""

    async def join_broadcast(self, settings: dict[str, Any]) -> None: ...

    async def leave_broadcast(self) -> None: ...

    async def receive(self, announcement: dict[str, Any]) -> None:
        """Works like `load`, but receives the announced weights by broadcast."""


@runtime_checkable
class Sleeper(Protocol):
    """A back end implements this if it can leave its GPUs to the trainer between rollouts."""

    async def sleep(self, keeps_weights: bool) -> None:
        """Frees the device. Weights that are not kept in host memory are loaded anew."""

    async def wake_weights(self) -> None: ...

    async def wake_cache(self) -> None:
        """Follows the load, which can so use the cache's memory."""


@runtime_checkable
class AdapterServer(Protocol):
    """A back end implements this if it can apply a LoRA adapter beside its weights."""

    async def load_adapter(self, path: Path) -> Checksums:
        """Replaces the adapter, forgets all cached prefixes, and returns what it now holds.

        The file has `LAYER.lora_A.weight` and `LAYER.lora_B.weight`, with the scale folded into B.
        """
