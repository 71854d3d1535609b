"""Moves models and their optimiser between the device and host memory, with no collective.

Parameters stay the same objects, so tied weights stay tied and the optimiser keeps them. Tensors
are copied even if the device is the CPU, so that a run without a GPU takes the same path.
"""

import gc
from typing import Literal

import torch

from train.optimizer import HOST, move_state

Place = Literal["device", "host"]


class Residence:
    def __init__(
        self, models: torch.nn.Module, optimizer: torch.optim.Optimizer, device: torch.device
    ) -> None:
        self._models, self._optimizer, self._device = models, optimizer, device
        self.place: Place | None = "device"
        """None after a move that failed part of the way. Either move can follow it."""
        self._cached: list[tuple[torch.nn.Module, str]] = []
        """The plain attributes that were on the device. Others are meant to be on the host."""

    def move_to(self, place: Place) -> None:
        if place == self.place:
            return
        if self.place == "device":
            self._cached = [
                (module, name)
                for module in self._models.modules()
                for name, value in vars(module).items()
                if isinstance(value, torch.Tensor) and value.device.type == self._device.type
            ]
        self.place, device = None, HOST if place == "host" else self._device
        # What `Module.to` calls. FSDP extends it, to pad the new shards and let go of the old.
        self._models._apply(lambda tensor: tensor.to(device, copy=True))
        for module, name in self._cached:
            setattr(module, name, getattr(module, name).to(device, copy=True))
        move_state(self._optimizer, device)
        self.place = place

    def refuse_if_away(self, *_: object) -> None:
        """A hook for passes, which on a CPU would otherwise run as if nothing were wrong."""
        if self.place != "device":
            raise RuntimeError("the weights are in host memory: call to_device() before a pass")


def release_cached_memory(device: torch.device) -> None:
    """Gives other processes what torch holds on a GPU and no tensor uses."""
    if device.type == "cuda":
        gc.collect()
        torch.cuda.synchronize(device)
        torch._C._cuda_clearCublasWorkspaces()
        torch.cuda.empty_cache()
