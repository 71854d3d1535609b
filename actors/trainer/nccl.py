"""This is the trainer's end of vLLM's NCCL weight transfer. Every engine GPU is a receiver."""

from typing import Any

import torch

from actors.trainer.rendezvous import Address


def receiver_settings(address: Address, receivers: int, first_receiver: int) -> dict[str, Any]:
    """Returns the `init_info` of an engine whose GPUs are receivers from `first_receiver` on."""
    return {
        "master_address": address[0],
        "master_port": address[1],
        "world_size": 1 + receivers,
        "rank_offset": 1 + first_receiver,
        "packed": False,
    }


def announcement(shapes: dict[str, tuple[torch.dtype, torch.Size]]) -> dict[str, Any]:
    """Returns the `update_info` that tells an engine which tensors will come, in their order."""
    return {
        "names": list(shapes),
        "dtype_names": [str(dtype).removeprefix("torch.") for dtype, _ in shapes.values()],
        "shapes": [list(shape) for _, shape in shapes.values()],
    }


class NcclSender:
    def __init__(self, address: Address, receivers: int) -> None:
        """Returns once every receiver has joined."""
        from vllm.distributed.weight_transfer.nccl_common import trainer_init

        self._group = trainer_init(receiver_settings(address, receivers, 0))
        if self._group.disabled:  # It would then send nothing, and raise nothing.
            raise RuntimeError("vLLM cannot use NCCL here. Set train.weight_transfer=objects")

    def send(self, weight: torch.Tensor) -> None:
        # NCCL reads straight from the tensor's memory, which must last until it has done so.
        weight, stream = weight.contiguous(), torch.cuda.current_stream()
        self._group.broadcast(weight, src=0, stream=stream)
        stream.synchronize()
