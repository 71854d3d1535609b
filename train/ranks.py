"""The processes that train one model together. All make the same calls in the same order."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """As one of them sees it. A rank on its own needs no process group, and shards nothing."""

    device: torch.device
    index: int = 0
    count: int = 1

    @property
    def first(self) -> bool:
        """Only this rank reads models and checkpoints, so that nodes need share no disk."""
        return self.index == 0

    def connect(self, store: dist.Store, timeout: float) -> None:
        on_gpu = self.device.type == "cuda"
        dist.init_process_group(
            "nccl" if on_gpu else "gloo",
            store=store,
            rank=self.index,
            world_size=self.count,
            timeout=timedelta(seconds=timeout),
            device_id=self.device if on_gpu else None,
        )

    def gather(self, value: T) -> list[T]:
        values: list[Any] = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value)
        return values

    def from_first(self, value: T | None) -> T:
        values: list[Any] = [value]
        if self.count > 1:
            dist.broadcast_object_list(values, src=0)
        return values[0]

    def shard(
        self, root: torch.nn.Module, layers: Sequence[torch.nn.Module], dtype: torch.dtype
    ) -> None:
        """Spreads the first rank's weights a layer at a time, so that no GPU holds them all."""
        if self.count == 1:
            root.to(self.device)
            return
        mesh = init_device_mesh(self.device.type, (self.count,))
        precision = MixedPrecisionPolicy(dtype, torch.float32, cast_forward_inputs=False)
        for unit in [*layers, root]:
            for tensor in [*unit.parameters(), *unit.buffers()]:
                if not isinstance(tensor, DTensor):
                    tensor.data = tensor.data.to(self.device).contiguous()
                    dist.broadcast(tensor.data, src=0)
            # The root too, or a pass without a backward would leave its weights gathered.
            fully_shard(unit, mesh=mesh, mp_policy=precision, reshard_after_forward=True)


ALONE = Ranks(torch.device("cpu"))


def whole(tensor: torch.Tensor) -> torch.Tensor:
    """Gathers a sharded tensor on every rank."""
    return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor
