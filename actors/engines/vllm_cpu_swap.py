"""Puts new weights straight into a plain dense model in vLLM's CPU worker.

vLLM's own reload suits any model. It rebuilds every layer, and runs each weight's loader twice,
which takes longer than copying and packing the weights.
"""

from collections.abc import Callable
from typing import Any

import torch

PLAIN_MODELS = {"LlamaForCausalLM", "Qwen2ForCausalLM", "Qwen3ForCausalLM"}
"""Their loaders only stack weights, and they derive nothing from them but the packed products."""


def is_plain(model: Any, config: Any) -> bool:
    is_whole = config.parallel_config.world_size == 1
    is_changed = config.lora_config or config.quant_config
    return type(model).__name__ in PLAIN_MODELS and is_whole and not is_changed


@torch.no_grad()
def swap_weights(model: Any, weights: dict[str, torch.Tensor], pack: Callable[..., None]) -> bool:
    """Returns False, and changes nothing, unless these are exactly the model's weights."""
    sources = {name: _sources(model, name) for name, _ in model.named_parameters()}
    if {source for own in sources.values() for source in own} != weights.keys():
        return False
    for name, own in sources.items():
        path, _, kind = name.rpartition(".")
        layer, parts = model.get_submodule(path), [weights[source] for source in own]
        held = getattr(layer, kind)
        if is_in_kernel := not held.numel():
            layer.weight = torch.nn.Parameter(torch.cat(parts).to(held.dtype), requires_grad=False)
        else:
            rows = [len(part) for part in parts]  # A vocabulary's padding follows them.
            for place, part in zip(held.data[: sum(rows)].split(rows), parts, strict=True):
                place.copy_(part)
        if kind == "weight" and hasattr(layer, "cpu_linear"):
            # This frees the old kernel, whose memory the new one then takes.
            layer.cpu_linear = torch.nn.functional.linear
            if layer is not model.model.embed_tokens:  # It is only looked up.
                pack(layer, remove_weight=is_in_kernel)
    return True


def _sources(model: Any, name: str) -> list[str]:
    """Such as the three projections that make up `qkv_proj`, in their order."""
    for fused, parts in model.packed_modules_mapping.items():
        if f".{fused}." in name:
            return [name.replace(f".{fused}.", f".{part}.") for part in parts]
    return [name]
