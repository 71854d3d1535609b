"""Writes a model with random weights, in the form that such a model is published in."""

import copy
import math
from collections.abc import Iterator
from pathlib import Path

import torch

from train.models import stored_buffers
from train.pretrained.description import ModelDescription, Settings, write_settings
from train.pretrained.source import with_dtype
from train.pretrained.weight_files import read_weights, write_weights

Named = Iterator[tuple[str, torch.Tensor]]

NOISE = 0.1
MXFP4_BLOCK, MXFP4_SCALE = 32, 127 - 5
"""Values that share a scale, and the biased exponent that brings them near the other weights."""


@torch.no_grad()
def write_tiny_model(description: ModelDescription, folder: Path, seed: int = 0) -> None:
    torch.manual_seed(seed)
    model = description.published_class._from_config(
        copy.deepcopy(description.config), dtype=torch.float32
    )
    # Norms of 1 and biases of 0 would hide a weight that is mixed up or never loaded.
    for weight in model.parameters():
        weight += torch.randn_like(weight) * (
            NOISE if weight.ndim < 2 else weight.shape[-1] ** -0.5
        )
        weight.data = weight.bfloat16()
    for buffer in map(model.get_buffer, stored_buffers(model)):
        buffer.data = buffer.nan_to_num(posinf=1e4, neginf=-1e4) + NOISE * torch.randn_like(buffer)
    model.save_pretrained(folder)
    if quantisation := description.settings.get("quantization_config"):
        weights = read_weights(folder).items()
        write_weights((each for pair in weights for each in _packed(*pair, quantisation)), folder)
    if description.config.model_type == "qwen3_vl_moe":  # transformers saves another layout.
        weights = read_weights(folder).items()
        write_weights(((name, w.mT if ".experts." in name else w) for name, w in weights), folder)
    write_settings(with_dtype(description.settings, "bfloat16"), folder / "config.json")


def _packed(name: str, weight: torch.Tensor, quantisation: Settings) -> Named:
    if quantisation["quant_method"] == "mxfp4" and weight.ndim == 3:
        experts, inputs, outputs = weight.shape
        shape = experts, outputs, inputs // MXFP4_BLOCK
        yield f"{name}_blocks", torch.randint(256, (*shape, MXFP4_BLOCK // 2), dtype=torch.uint8)
        yield f"{name}_scales", torch.full(shape, MXFP4_SCALE, dtype=torch.uint8)
    elif quantisation["quant_method"] == "fp8" and _is_text_projection(name, weight):
        block = quantisation.get("weight_block_size")
        blocks = (
            [math.ceil(n / b) for n, b in zip(weight.shape, block, strict=True)] if block else []
        )
        yield name, (weight * 64).to(torch.float8_e4m3fn)
        yield f"{name}_scale_inv", (1 + torch.rand(blocks)) / 96
        if quantisation.get("activation_scheme") == "static":
            yield name.removesuffix("weight") + "activation_scale", torch.ones(())
    else:
        yield name, weight


def _is_text_projection(name: str, weight: torch.Tensor) -> bool:
    is_text = "model.layers." in name and "vis" not in name
    return is_text and weight.ndim == 2 and name.endswith("_proj.weight")
