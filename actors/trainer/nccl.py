"""This is the trainer's end of vLLM's NCCL weight transfer. Every engine GPU is a receiver."""

import socket
from typing import Any

import torch

from actors.engines.broadcast_link import Link
from actors.engines.communicator import BroadcastError
from actors.trainer.rendezvous import Address

TIMEOUT = 600
SILENT_SHARE = 0.2
"""An engine may be silent for this share of the timeout. All the others wait meanwhile."""


def receiver_settings(
    address: Address, receivers: int, first_receiver: int, timeout: float = TIMEOUT
) -> dict[str, Any]:
    """Returns how an engine joins, whose GPUs are receivers from `first_receiver` on."""
    return {
        "master_address": address[0],
        "master_port": address[1],
        "world_size": 1 + receivers,
        "rank_offset": 1 + first_receiver,
        "timeout": timeout,
    }


def announcement(shapes: dict[str, tuple[torch.dtype, torch.Size]]) -> dict[str, Any]:
    """Returns the `update_info` that tells an engine which tensors will come, in their order."""
    return {
        "names": list(shapes),
        "dtype_names": [str(dtype).removeprefix("torch.") for dtype, _ in shapes.values()],
        "shapes": [list(shape) for _, shape in shapes.values()],
    }


class NcclSender:
    """Sends to one engine. It raises BroadcastError if the engine is gone, silent or too slow."""

    def __init__(
        self, address: Address | socket.socket, receivers: int, timeout: float = TIMEOUT
    ) -> None:
        """Returns once every receiver has joined at the address, or at the socket bound to it."""
        self._link = Link("the engine", SILENT_SHARE * timeout)
        self._timeout, self._spent = timeout, 0.0
        listener = socket.create_server(address) if isinstance(address, tuple) else address
        self._link.accept(listener, receivers)

    def begin(self) -> None:
        """The sends from now on may take `timeout` in all."""
        self._spent = 0.0

    def send(self, weight: torch.Tensor) -> None:
        # NCCL reads straight from the tensor's memory.
        self._spent += self._link.broadcast(weight.contiguous())
        if self._spent > self._timeout:
            raise BroadcastError(f"the engine took over {self._timeout:g} s")

    def close(self) -> None:
        self._link.destroy()
