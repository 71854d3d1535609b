"""Moves a module between its device and host memory, with no collective.

Parameters stay the same objects, so tied weights stay tied and an optimiser keeps them. Tensors are
copied even if the device is the CPU, so that a run without a GPU takes the same path.
"""

import gc

import torch

from train.optimizer import HOST


class Residence:
    def __init__(self, module: torch.nn.Module, device: torch.device) -> None:
        self._module, self._device = module, device
        self.on_host = False
        self._cached: list[tuple[torch.nn.Module, str]] = []
        """The plain attributes that were on the device. Others are meant to be on the host."""

    def to_host(self) -> None:
        if not self.on_host:
            self._cached = [
                (module, name)
                for module in self._module.modules()
                for name, value in vars(module).items()
                if isinstance(value, torch.Tensor) and value.device.type == self._device.type
            ]
            self._move(HOST)
            self.on_host = True

    def to_device(self) -> None:
        if self.on_host:
            self._move(self._device)
            self.on_host = False

    def _move(self, device: torch.device) -> None:
        # What `Module.to` calls. FSDP extends it, to pad the new shards and let go of the old.
        self._module._apply(lambda tensor: tensor.to(device, copy=True))
        for module, name in self._cached:
            setattr(module, name, getattr(module, name).to(device, copy=True))


def release_cached_memory(device: torch.device) -> None:
    """Gives other processes what torch holds on a GPU and no tensor uses."""
    if device.type == "cuda" and torch.cuda.is_initialized():
        gc.collect()
        torch.cuda.synchronize(device)
        torch._C._cuda_clearCublasWorkspaces()
        torch.cuda.empty_cache()
