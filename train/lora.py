"""A LoRA adapter on every linear layer but the output head, through peft.

Routed experts are no linear layers, and stay frozen. Dense and shared MLPs beside them are adapted.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import MethodType
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from transformers.pytorch_utils import Conv1D

from train.adapted_product import adapted_product
from train.config import TrainConfig
from train.models import Model
from train.pretrained.stored_adapter import PREFIX, WEIGHTS_FILE
from train.ranks import Ranks, whole

ADAPTER = "default"
MAMBA_TYPES = ("falcon_h1", "falcon_mamba", "mamba", "mamba2", "nemotron_h")
"""peft refuses to adapt their `out_proj`, whose weight a fused kernel may read by itself."""


def add_adapter(model: Model, config: TrainConfig) -> None:
    """In place, and freezes the rest. A new adapter changes no output."""
    import peft  # Slow to import, and most runs do without.

    head, is_mamba = model.get_output_embeddings(), model.config.model_type in MAMBA_TYPES
    linear = {
        name: module
        for name, module in model.named_modules()
        if type(module) in (torch.nn.Linear, Conv1D) and module is not head
        if not (is_mamba and name.endswith(".out_proj"))
    }
    assert config.lora_rank
    settings = peft.LoraConfig(
        task_type="CAUSAL_LM",
        r=config.lora_rank,
        lora_alpha=config.lora_alpha,
        # In full: peft takes a short name such as down_proj to mean the routed experts too.
        target_modules=sorted(linear),
        fan_in_fan_out=any(isinstance(module, Conv1D) for module in linear.values()),
    )
    peft.inject_adapter_in_model(settings, model, ADAPTER).eval()
    if not all(type(layer) is peft.tuners.lora.Linear for layer in adapted_layers(model).values()):
        raise ValueError(
            f"peft adapts more than linear layers in {model.config.model_type}, and those cannot "
            "be merged for the engines. Train it with train.lora_rank=null"
        )
    for layer in adapted_layers(model).values():
        layer.forward = MethodType(_forward, layer)


def _forward(layer: Any, inputs: torch.Tensor) -> torch.Tensor:
    if not torch.is_autocast_enabled(inputs.device.type):
        return type(layer).forward(layer, inputs)
    base, down, up = layer.base_layer, layer.lora_A[ADAPTER], layer.lora_B[ADAPTER]
    change = up(down(inputs.to(down.weight.dtype))) * layer.scaling[ADAPTER]
    weight = base.weight.T if layer.fan_in_fan_out else base.weight
    return adapted_product(inputs, weight, base.bias, change)


def adapted_layers(model: Model) -> dict[str, Any]:
    return {name: module for name, module in model.named_modules() if hasattr(module, "lora_A")}


def adapter_change(layer: Any) -> torch.Tensor:
    """What the adapter adds to its layer's weight. peft's own merge cannot gather shards."""
    down, up = (whole(part[ADAPTER].weight.detach()) for part in (layer.lora_A, layer.lora_B))
    change = up @ down * layer.scaling[ADAPTER]
    return change.T if layer.fan_in_fan_out else change


@contextmanager
def adapter_off(model: Model) -> Iterator[None]:
    """By its scale. peft's own switch also freezes the adapter, which FSDP would remember."""
    layers = adapted_layers(model).values()
    for layer in layers:
        layer.set_scale(ADAPTER, 0)
    try:
        yield
    finally:
        for layer in layers:
            layer.set_scale(ADAPTER, 1)


def save_adapter(model: Model, folder: Path, ranks: Ranks) -> None:
    """As `PeftModel.from_pretrained` reads it for the published model."""
    weights = {name: whole(p.detach()).cpu() for name, p in adapter_parameters(model).items()}
    if ranks.first:
        # In full, so that peft matches no layer of a vision tower.
        targets = sorted(published_layers(model))
        replace(model.peft_config[ADAPTER], target_modules=targets).save_pretrained(folder)
        save_file(weights, folder / WEIGHTS_FILE)


def load_adapter(model: Model, folder: Path) -> None:
    """Into a model that has an adapter and is not yet sharded."""
    weights = load_file(folder / WEIGHTS_FILE)
    for name, parameter in adapter_parameters(model).items():
        parameter.data.copy_(weights[name])


def adapter_parameters(model: Model) -> dict[str, torch.Tensor]:
    return {
        f"{PREFIX}{name}.{part}.weight": getattr(layer, part)[ADAPTER].weight
        for name, layer in published_layers(model).items()
        for part in ("lora_A", "lora_B")
    }


def published_layers(model: Model) -> dict[str, Any]:
    """The adapted layers, by their names inside any wrapper."""
    outer = source.outer_names if (source := getattr(model, "source", None)) else {}
    return {
        outer.get(f"{name}.weight", name).removesuffix(".weight"): layer
        for name, layer in adapted_layers(model).items()
    }
