"""The processes that train one model together. All make the same calls in the same order."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor

from train.deferred import loaded, replace_tensors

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
        self,
        root: torch.nn.Module,
        layers: Sequence[torch.nn.Module],
        dtype: torch.dtype,
        frozen_dtype: torch.dtype | None = None,
    ) -> None:
        """Spreads the first rank's weights a layer at a time, so that no rank holds them all.

        Passes compute in `dtype`. Parameters that are not trained are held in `frozen_dtype`.
        """
        place = partial(self._placed, frozen_dtype=frozen_dtype)
        if self.count == 1:
            replace_tensors(root, place)
            return
        mesh = init_device_mesh(self.device.type, (self.count,))
        precision = MixedPrecisionPolicy(dtype, torch.float32, cast_forward_inputs=False)
        for unit in [*layers, root]:
            replace_tensors(unit, place)
            # The root too, or a pass without a backward would leave its weights gathered.
            fully_shard(unit, mesh=mesh, mp_policy=precision, reshard_after_forward=True)

    def _placed(self, tensor: torch.Tensor, frozen_dtype: torch.dtype | None) -> torch.Tensor:
        """The first rank's values, whole, on this rank's device."""
        if isinstance(tensor, DTensor):
            return tensor
        is_frozen = isinstance(tensor, torch.nn.Parameter) and not tensor.requires_grad
        dtype = (frozen_dtype if is_frozen and tensor.is_floating_point() else None) or tensor.dtype
        if self.count == 1:
            return loaded(tensor, self.device, dtype)
        if self.first:
            values = loaded(tensor, self.device, dtype).contiguous()
        else:
            values = torch.empty(tensor.shape, dtype=dtype, device=self.device)
        dist.broadcast(values, src=0)
        return values


ALONE = Ranks(torch.device("cpu"))


def whole(tensor: torch.Tensor) -> torch.Tensor:
    """Gathers a sharded tensor on every rank."""
    return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor
