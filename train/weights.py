"""A policy's weights as others need them: whole, and under transformers' names.

Every rank must run these to the end, since each weight is gathered from all of them.
"""

import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import safetensors.torch
import torch

from train.lora import adapted_layers, adapter_change
from train.models import Model, meta_model, source_of, stored_buffers
from train.pretrained.disk_names import Weights
from train.ranks import Ranks, whole

BUCKET_BYTES = 256 * 2**20
LENGTH_BYTES, CACHE_LINE = 8, 64


def named_weights(
    model: Model, dtype: torch.dtype, merged: bool = True, trained_in: torch.dtype = torch.float32
) -> Iterator[tuple[str, torch.Tensor]]:
    """One at a time, with any adapter merged in or else left out.

    A tied output head is a weight of its own, because engines serve the model untied. Weights are
    first rounded as the trainer's passes round them, or an engine would see updates that they miss.
    """
    adapted = {f"{name}.weight": layer for name, layer in adapted_layers(model).items()}
    kept = stored_buffers(model)
    for name, weight in _own_weights(model).items():
        weight = weight.to(_sent_as(weight, trained_in, name in kept))
        if merged and name in adapted:
            weight = whole(weight).float() + adapter_change(adapted[name])
        yield name, whole(weight.to(_sent_as(weight, dtype, name in kept)))


def weight_shapes(model: Model, dtype: torch.dtype) -> dict[str, tuple[torch.dtype, torch.Size]]:
    """What `named_weights` will yield. One rank may call this alone."""
    kept, weights = stored_buffers(model), _own_weights(model).items()
    return {name: (_sent_as(w, dtype, name in kept), w.shape) for name, w in weights}


def weight_buckets(
    model: Model,
    dtype: torch.dtype,
    bucket_bytes: int = BUCKET_BYTES,
    trained_in: torch.dtype = torch.float32,
) -> Iterator[dict[str, torch.Tensor]]:
    return in_buckets(named_weights(model, dtype, trained_in=trained_in), bucket_bytes)


def in_buckets(
    weights: Weights, bucket_bytes: int = BUCKET_BYTES
) -> Iterator[dict[str, torch.Tensor]]:
    bucket: dict[str, torch.Tensor] = {}
    size = 0
    for name, weight in weights:
        bucket[name] = weight
        size += weight.nbytes
        if size >= bucket_bytes:
            yield bucket
            bucket, size = {}, 0
    if bucket:
        yield bucket


def as_safetensors(bucket: dict[str, torch.Tensor]) -> bytes:
    """With one copy, where the library's `save` makes three."""
    header, weights = safetensors_layout(bucket)
    flat = (weight.cpu().contiguous().as_strided([weight.numel()], [1]) for weight in weights)
    return b"".join([header, *(own.view(torch.uint8).numpy().data for own in flat)])


def safetensors_layout(bucket: dict[str, torch.Tensor]) -> tuple[bytes, list[torch.Tensor]]:
    """Returns the start of a safetensors file, and the weights in the order that follows it."""
    # The format allows no gaps, so the widest types go first to keep every weight aligned.
    ordered = sorted(bucket.items(), key=lambda item: -item[1].element_size())
    entries, end = {}, 0
    for name, weight in ordered:
        span = end, (end := end + weight.nbytes)
        entries[name] = {"dtype": _code(weight.dtype), "shape": weight.shape, "data_offsets": span}
    text = json.dumps(entries).encode()
    text += b" " * (-(LENGTH_BYTES + len(text)) % CACHE_LINE)
    return len(text).to_bytes(LENGTH_BYTES, "little") + text, [w.detach() for _, w in ordered]


def plain_model(model: Model, ranks: Ranks, merged: bool = True) -> Model:
    """An ordinary model in the first rank's main memory. The other ranks get a blank one."""
    weights = {
        name: w.cpu() for name, w in named_weights(model, torch.float32, merged) if ranks.first
    }
    return with_weights(model, weights)


def with_weights(model: Model, weights: dict[str, torch.Tensor]) -> Model:
    """An unsharded model like this one, without an adapter. Given no weights, it is blank."""
    plain = meta_model(model.config)
    plain.generation_config = model.generation_config
    if weights:
        plain.load_state_dict(weights, assign=True)
        plain.tie_weights()
        plain.source = getattr(model, "source", None)
    return plain


def save_model(model: Model, folder: Path, ranks: Ranks, merged: bool = True) -> None:
    """In float32, and otherwise in the form that it was published in."""
    plain = plain_model(model, ranks, merged)
    if ranks.first:
        # Not save_pretrained, which refuses some generation configs that it loads.
        folder.mkdir(parents=True, exist_ok=True)
        plain.generation_config.to_json_file(folder / "generation_config.json")
        source_of(plain).save(plain.state_dict(), folder)


@cache
def _code(dtype: torch.dtype) -> str:
    """What safetensors calls the type, such as BF16."""
    example = safetensors.torch.save({"example": torch.zeros(1, dtype=dtype)})
    return safetensors.deserialize(example)[0][1]["dtype"]


def _own_weights(model: Model) -> dict[str, torch.Tensor]:
    weights = model.state_dict().items()
    return {name.replace(".base_layer.", "."): w for name, w in weights if ".lora_" not in name}


def _sent_as(weight: torch.Tensor, dtype: torch.dtype, is_kept: bool) -> torch.dtype:
    return dtype if weight.is_floating_point() and not is_kept else weight.dtype
