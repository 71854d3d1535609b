"""Lets a team of ranks share one row, each holding a part of its tokens.

Only attention looks across tokens. Around it, the ranks trade their tokens of every head for every
token of some heads (DeepSpeed-Ulysses), so that attention still sees the whole token tree.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from train.config import TrainConfig
from train.ranks import Ranks


class Team:
    """The neighbouring ranks that share this rank's micro-batches. All ranks make one together."""

    def __init__(self, config: TrainConfig, ranks: Ranks, heads: int | None) -> None:
        self.size = size = config.sequence_parallel
        if ranks.count % size:
            raise ValueError(
                f"train.sequence_parallel={size} must divide the number of ranks, {ranks.count}"
            )
        if size > 1 and config.layout == "padded":
            raise ValueError(
                f"train.sequence_parallel={size} cannot split padded rows. Set train.layout=tree"
            )
        if heads:
            _check_heads(heads, size)
        self.count = ranks.count // size
        self.index, self.member = divmod(ranks.index, size)
        self._group = _group(dist.group.WORLD, size, ranks.device) if size > 1 else None

    def part(self, length: int) -> "Part | None":
        """Of a row with this many tokens. None if this rank runs it whole."""
        return Part(length, self.member, self.size, self._group) if self.size > 1 else None


@dataclass(frozen=True)
class Part:
    """A run of a row's tokens, and after it a spare token that nothing sees.

    With the spare no part is empty, and each can hold the row's largest position, from which some
    rotary embeddings choose their frequencies.
    """

    length: int
    """Of the whole row."""
    index: int
    count: int
    group: Any

    @cached_property
    def own(self) -> slice:
        start = sum(self._sizes[: self.index])
        return slice(start, start + self._sizes[self.index])

    def take(self, array: np.ndarray, spare: int = 0, axis: int = -1) -> np.ndarray:
        """From an array with an entry for each of the row's tokens."""
        own = array.swapaxes(0, axis)[self.own]
        return np.concatenate([own, np.full((1, *own.shape[1:]), spare, own.dtype)]).swapaxes(
            0, axis
        )

    def total(self, tensor: torch.Tensor) -> torch.Tensor:
        """The team's sum, from which each of its ranks must go on to the same loss."""
        return _Total.apply(tensor, self.group)

    def own_heads(self, tensor: torch.Tensor) -> torch.Tensor:
        return tensor.chunk(self.count)[self.index]

    def to_heads(self, query: torch.Tensor, *key_and_value: torch.Tensor) -> list[torch.Tensor]:
        """Each [1, heads, part, head size] becomes [1, this rank's heads, row, head size]."""
        _check_heads(query.shape[1], self.count)  # A layer may have other heads than the config.
        traded = []
        for tensor in (query, *key_and_value):
            heads = tensor.shape[1]
            if heads % self.count:  # A grouped head goes to each rank whose queries read it.
                tensor = tensor.repeat_interleave(math.lcm(heads, self.count) // heads, 1)
            sent = tensor[0, :, :-1].unflatten(0, (self.count, -1)).transpose(1, 2).flatten(0, 1)
            received = _AllToAll.apply(sent, self._own_sizes, self._sizes, self.group)
            traded.append(received.transpose(0, 1)[None])
        return traded

    def to_tokens(self, output: torch.Tensor) -> torch.Tensor:
        """The way back."""
        sent = output[0].transpose(0, 1)
        received = _AllToAll.apply(sent, self._sizes, self._own_sizes, self.group)
        by_token = torch.cat(received.split(self._own_sizes), 1)
        return torch.nn.functional.pad(by_token, (0, 0, 0, 0, 0, 1)).transpose(0, 1)[None]

    @cached_property
    def _sizes(self) -> list[int]:
        return [len(range(index, self.length, self.count)) for index in range(self.count)]

    @property
    def _own_sizes(self) -> list[int]:
        return [self._sizes[self.index]] * self.count


class _AllToAll(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, tensor: torch.Tensor, sent: list[int], received: list[int], group: Any
    ) -> torch.Tensor:
        ctx.way_back = received, sent, group
        output = tensor.new_empty(sum(received), *tensor.shape[1:])
        dist.all_to_all_single(output, tensor.contiguous(), received, sent, group)
        return output

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return _AllToAll.apply(grads[0], *ctx.way_back), None, None, None


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: torch.Tensor, group: Any) -> torch.Tensor:
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group)
        return total

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        # Each rank follows the loss back through its own term, and FSDP adds up what they find.
        return grads[0], None


def _check_heads(heads: int, size: int) -> None:
    if heads % size:
        divisors = ", ".join(str(n) for n in range(1, heads + 1) if heads % n == 0)
        raise ValueError(
            f"train.sequence_parallel={size} must divide the model's {heads} attention heads. "
            f"Choose from {divisors}"
        )


@cache
def _group(world: Any, size: int, device: torch.device) -> Any:
    """One for all of a process's models. A new group would not inherit the world's timeout."""
    options = world._get_backend(device).options
    return dist.new_subgroups(size, timeout=options and options._timeout)[0]
