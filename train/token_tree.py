"""Says which tokens of a row see which: each sees itself and its ancestors, as far as its span."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch.nn.attention.flex_attention import BlockMask

BLOCK = 128
TILE = 256


@dataclass(frozen=True)
class Span:
    """A sliding window of `size` positions, or fixed chunks of that many."""

    size: int
    chunked: bool = False

    def earliest(self, positions: torch.Tensor) -> torch.Tensor:
        """The first position that each of these sees."""
        if self.chunked:
            return positions - positions % self.size
        return (positions - self.size + 1).clamp(min=0)


class TokenTree:
    def __init__(
        self, subtree_ends: np.ndarray, device: torch.device, span: Span | None = None
    ) -> None:
        self._ends, self._device, self.span = subtree_ends, device, span
        self._narrowed: dict[Span, TokenTree] = {}

    def within(self, span: Span | None) -> "TokenTree":
        """The same tree for a layer with this span. Layers of one kind share what it works out."""
        if span is None:
            return self
        if span not in self._narrowed:
            cuts = _depths(self._ends).max() >= span.size
            self._narrowed[span] = TokenTree(self._ends, self._device, span if cuts else None)
        return self._narrowed[span]

    @cached_property
    def positions(self) -> torch.Tensor:
        return torch.from_numpy(_depths(self._ends)).to(self._device)

    @cached_property
    def branches(self) -> list[tuple[slice, slice]]:
        """Each run of tokens without a fork, and the tokens that descend from its first one."""
        starts = np.flatnonzero(np.diff(self._ends, prepend=-1)).tolist()
        stops = [*starts[1:], len(self._ends)]
        return [
            (slice(start, stop), slice(start, int(self._ends[start])))
            for start, stop in zip(starts, stops, strict=True)
        ]

    def tiles(self) -> Iterator[tuple[slice, torch.Tensor, torch.Tensor]]:
        """Short pieces of the branches, the tokens that see any of each, and which pairs see."""
        positions, earliest = self.positions, self._earliest(self.positions)
        for branch, subtree in self.branches:
            for start in range(branch.start, branch.stop, TILE):
                own = slice(start, min(start + TILE, branch.stop))
                reaches = earliest[start : subtree.stop] <= positions[own.stop - 1]
                seers = start + reaches.nonzero()
                follows = torch.arange(own.start, own.stop) <= seers
                yield own, seers[:, 0], follows & (earliest[seers] <= positions[own])

    @cached_property
    def block_mask(self) -> BlockMask:
        """For the row padded to whole blocks, where each padding token sees itself alone."""
        length = len(self._ends)
        padding = np.arange(length, length + -length % BLOCK) + 1
        ends = torch.from_numpy(np.concatenate([self._ends, padding])).to(self._device)
        positions = torch.nn.functional.pad(self.positions, (0, len(padding)))
        earliest = self._earliest(positions)

        def sees(batch: Any, head: Any, query: torch.Tensor, key: torch.Tensor) -> torch.Tensor:
            return (key <= query) & (query < ends[key]) & (earliest[query] <= positions[key])

        # [query blocks, key blocks]
        key_start = torch.arange(0, len(ends), BLOCK, device=self._device)
        query_start, ends_by_block = key_start[:, None], ends.view(-1, BLOCK)
        some = (key_start <= query_start) & (query_start < ends_by_block.amax(1))
        every = (key_start < query_start) & (query_start + BLOCK <= ends_by_block.amin(1))
        earliest_by_block, positions_by_block = (
            earliest.view(-1, 1, BLOCK),
            positions.view(-1, BLOCK),
        )
        some &= earliest_by_block.amin(2) <= positions_by_block.amax(1)
        every &= earliest_by_block.amax(2) <= positions_by_block.amin(1)
        return BlockMask.from_kv_blocks(*_listed(some & ~every), *_listed(every), BLOCK, sees)

    def _earliest(self, positions: torch.Tensor) -> torch.Tensor:
        return self.span.earliest(positions) if self.span else torch.zeros_like(positions)


def _depths(subtree_ends: np.ndarray) -> np.ndarray:
    """A token's ancestors are the tokens before it whose subtrees have not ended."""
    columns = np.arange(len(subtree_ends))
    return columns - np.searchsorted(np.sort(subtree_ends), columns, side="right")


def _listed(blocks: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """As FlexAttention takes them: each row's count, and its columns with the chosen ones first."""
    blocks = blocks[None, None].int()
    return blocks.sum(-1).int(), blocks.argsort(dim=-1, descending=True, stable=True).int()
