"""A policy's weights as others need them: whole, and under transformers' names.

Every rank must run these to the end, since each weight is gathered from all of them.
"""

from collections.abc import Iterator

import safetensors.torch
import torch

from train.models import Model, blank_model
from train.ranks import Ranks, whole

BUCKET_BYTES = 256 * 2**20


def named_weights(model: Model, dtype: torch.dtype) -> Iterator[tuple[str, torch.Tensor]]:
    """One at a time. A tied output head is a weight of its own, as engines serve it untied."""
    for name, weight in model.state_dict().items():
        yield name, whole(weight.to(_sent_as(weight, dtype)))


def weight_buckets(
    model: Model, dtype: torch.dtype, bucket_bytes: int = BUCKET_BYTES
) -> Iterator[dict[str, torch.Tensor]]:
    bucket: dict[str, torch.Tensor] = {}
    size = 0
    for name, weight in named_weights(model, dtype):
        bucket[name] = weight
        size += weight.nbytes
        if size >= bucket_bytes:
            yield bucket
            bucket, size = {}, 0
    if bucket:
        yield bucket


def as_safetensors(bucket: dict[str, torch.Tensor]) -> bytes:
    # Copied, because the format refuses tied weights.
    return safetensors.torch.save(
        {n: w.to("cpu", copy=True).contiguous() for n, w in bucket.items()}
    )


def plain_model(model: Model, ranks: Ranks) -> Model:
    """An ordinary model in the first rank's main memory. The other ranks get a blank one."""
    weights = {name: w.cpu() for name, w in named_weights(model, torch.float32) if ranks.first}
    plain = blank_model(model.config)
    plain.generation_config = model.generation_config
    if ranks.first:
        plain.load_state_dict(weights, assign=True)
        plain.tie_weights()
    return plain


def _sent_as(weight: torch.Tensor, dtype: torch.dtype) -> torch.dtype:
    return dtype if weight.is_floating_point() else weight.dtype
