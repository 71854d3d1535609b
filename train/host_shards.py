"""Copies of a rank's shards in host memory, which a thread can write while training goes on.

Copying takes no collective. Whatever is done with the copies goes over a gloo group of its own, so
it needs no GPU and cannot get between the collectives of a step.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor, Shard

from train.ranks import Ranks

DONE = -1


@dataclass(frozen=True)
class _Copy:
    values: torch.Tensor
    whole_shape: torch.Size | None
    """None for a tensor that every rank has whole."""


class HostShards:
    """Every rank adds the same tensors in the same order, and knows them by their numbers."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._mesh = _host_mesh(dist.group.WORLD) if ranks.count > 1 else None
        self.group = self._mesh.get_group() if self._mesh else None
        self._copies: list[_Copy] = []

    @torch.no_grad()
    def add(self, tensor: torch.Tensor) -> int:
        shape = None
        if isinstance(tensor, DTensor):
            assert tensor.placements == (Shard(0),), "FSDP shards the rows over all ranks"
            tensor, shape = tensor.to_local(), tensor.shape
        values = tensor.to("cpu", copy=True, memory_format=torch.contiguous_format)
        self._copies.append(_Copy(values, shape))
        return len(self._copies) - 1

    def distributed(self, number: int) -> torch.Tensor:
        """As torch's distributed checkpoints take it."""
        copy = self._copies[number]
        if (shape := copy.whole_shape) is None:
            return copy.values
        stride = torch.empty(shape, device="meta").stride()
        return DTensor.from_local(copy.values, self._mesh, [Shard(0)], shape=shape, stride=stride)

    @contextmanager
    def served(self) -> Iterator[None]:
        """Lets the first rank call `gather`. The others answer it until it leaves the block."""
        try:
            yield
        finally:
            if self._ranks.first:
                self._ask(DONE)
        while not self._ranks.first and (number := self._ask()) != DONE:
            if (values := self._copies[number].values).numel():
                dist.send(values, dst=0, group=self.group)

    def gather(self, number: int) -> torch.Tensor:
        copy = self._copies[number]
        if copy.whole_shape is None:
            return copy.values
        whole = torch.empty(copy.whole_shape, dtype=copy.values.dtype)
        own, *others = whole.chunk(self._ranks.count)
        own.copy_(copy.values)
        self._ask(number)
        for rank, rows in enumerate(others, start=1):
            if rows.numel():
                dist.recv(rows, src=rank, group=self.group)
        return whole

    def _ask(self, number: int = DONE) -> int:
        """Returns the first rank's number."""
        asked = torch.tensor(number)
        if self.group:
            dist.broadcast(asked, src=0, group=self.group)
        return int(asked)


@cache
def _host_mesh(world: Any) -> DeviceMesh:
    """One for each default group. Every rank must ask for it at the same point."""
    return DeviceMesh.from_group(dist.new_group(backend="gloo"), "cpu")
