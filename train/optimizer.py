"""The learner's AdamW. Its result is the same whether its state is on the device or the host."""

import weakref
from collections.abc import Iterable
from typing import Any

import torch
from torch.cuda._pin_memory_utils import pin_memory, unpin_memory
from torch.distributed.tensor import DTensor
from torch.optim.adamw import adamw

HOST = torch.device("cpu")
MOMENTS = ("exp_avg", "exp_avg_sq")
PIECE = 2**24
"""How many values of each moment an offloaded optimiser has on the device at once."""


def new_optimizer(
    parameters: Iterable[torch.Tensor], offload: bool | None, **settings: Any
) -> torch.optim.AdamW:
    trained = [parameter for parameter in parameters if parameter.requires_grad]
    return (OffloadedAdamW if offload else torch.optim.AdamW)(trained, fused=True, **settings)


class OffloadedAdamW(torch.optim.AdamW):
    """Keeps its state in host memory, and runs the fused kernel on a piece at a time."""

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for settings in self.param_groups:
            for parameter in settings["params"]:
                if parameter.grad is not None:
                    self._update(parameter, settings)
        if self.param_groups[0]["params"][0].is_cuda:
            torch.cuda.synchronize()  # A checkpoint may read the moments next.

    def _update(self, parameter: torch.Tensor, settings: dict[str, Any]) -> None:
        if not (state := self.state[parameter]):
            state["step"] = torch.zeros(())
            state |= {key: _host_like(parameter).zero_() for key in MOMENTS}
        assert parameter.grad is not None
        tensors = parameter, parameter.grad, *(state[key] for key in MOMENTS)
        for weights, gradient, *kept in zip(*map(_pieces, tensors), strict=True):
            moments = [m.to(weights.device, non_blocking=True, copy=True) for m in kept]
            step = torch.full((), state["step"].item(), device=weights.device)
            adamw(
                [weights],
                [gradient],
                exp_avgs=moments[:1],
                exp_avg_sqs=moments[1:],
                max_exp_avg_sqs=[],
                state_steps=[step],
                fused=True,
                beta1=settings["betas"][0],
                beta2=settings["betas"][1],
                **{key: settings[key] for key in ("lr", "weight_decay", "eps")},
                amsgrad=False,
                maximize=False,
            )
            for home, moment in zip(kept, moments, strict=True):
                home.copy_(moment, non_blocking=True)
        state["step"] += 1


@torch.no_grad()
def set_state(
    optimizer: torch.optim.Optimizer, parameter: torch.Tensor, state: dict[str, torch.Tensor]
) -> None:
    """Copies `state` to where the optimiser keeps it. It is sharded as the parameter is."""
    offloaded = isinstance(optimizer, OffloadedAdamW)
    own = {"step": state["step"].to(HOST if offloaded else parameter.device, copy=True)}
    for key in MOMENTS:
        own[key] = _host_like(parameter) if offloaded else torch.empty_like(parameter)
        _local(own[key]).copy_(_local(state[key]))
    optimizer.state[parameter] = own


def move_state(optimizer: torch.optim.Optimizer, device: torch.device) -> None:
    """Offloaded state stays where it is."""
    if not isinstance(optimizer, OffloadedAdamW):
        for state in optimizer.state.values():
            for key in state:
                state[key] = state[key].to(device, copy=True)


def _host_like(parameter: torch.Tensor) -> torch.Tensor:
    """Pinned in place, since torch's own pinned memory rounds each size up to a power of two."""
    tensor = torch.empty_like(parameter, device=HOST)
    storage = _local(tensor).untyped_storage()
    if parameter.is_cuda and storage.nbytes():
        pin_memory(storage.data_ptr(), storage.nbytes())
        weakref.finalize(storage, unpin_memory, storage.data_ptr()).atexit = False
    return tensor


def _pieces(tensor: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """In the order of memory, which a parameter shares with its gradient and its moments."""
    local = _local(tensor)
    return local.as_strided((local.numel(),), (1,)).split(PIECE) if local.numel() else ()


def _local(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.to_local() if isinstance(tensor, DTensor) else tensor
