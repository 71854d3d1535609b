"""An adapter as engines take it. Merged into 16-bit weights, its change would be rounded away."""

from collections.abc import Iterator

import torch

from train.lora import ADAPTER, adapted_layers
from train.models import Model
from train.ranks import whole


def served_adapter(model: Model, dtype: torch.dtype) -> Iterator[tuple[str, torch.Tensor]]:
    """With its scale folded into B, so that an engine holds the very bits that it is sent."""
    for name, layer in adapted_layers(model).items():
        down, up = (whole(part[ADAPTER].weight.detach()) for part in (layer.lora_A, layer.lora_B))
        yield f"{name}.lora_A.weight", down.to(dtype)
        yield f"{name}.lora_B.weight", (up * layer.scaling[ADAPTER]).to(dtype)
