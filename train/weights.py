"""Cuts a model's weights into buckets for the engines."""

from collections.abc import Iterator

import safetensors.torch
import torch

from train.models import Model

BUCKET_BYTES = 256 * 2**20


def weight_buckets(
    model: Model, dtype: torch.dtype, bucket_bytes: int = BUCKET_BYTES
) -> Iterator[bytes]:
    """Safetensors files that together hold every weight, under transformers' names.

    A tied output head is sent as a weight of its own, because engines serve the model untied.
    """
    bucket: dict[str, torch.Tensor] = {}
    size = 0
    for name, weight in model.state_dict().items():
        wanted = dtype if weight.is_floating_point() else weight.dtype
        bucket[name] = weight.to("cpu", wanted, copy=True).contiguous()
        size += bucket[name].nbytes
        if size >= bucket_bytes:
            yield safetensors.torch.save(bucket)
            bucket, size = {}, 0
    if bucket:
        yield safetensors.torch.save(bucket)
