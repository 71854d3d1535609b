"""Sends a CPU's large float32 matrix products to the library that is fastest on it.

torch multiplies float32 with MKL, which leaves AVX-512 unused on AMD's CPUs. oneDNN, which torch
also ships, is twice as fast there. The operators' CPU kernels are replaced, so every layer gains
in both passes, while autograd, autocast and fake tensors see the same operators as before.
"""

import os
import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import torch
from torch import Tensor

LEAST_MULTIPLICATIONS = 2**24
"""oneDNN takes a millisecond to compile a kernel for each shape, which less would not repay."""
KERNELS_KEPT = 64
"""Each holds most of a megabyte, and a new row length needs new ones. The default is 1,024."""


def onednn_is_faster(cpu: Mapping[str, Any]) -> bool:
    """By the kind of CPU. A timing could come out otherwise after a restart, and so the bits."""
    return bool(cpu.get("avx512_f")) and "intel" not in cpu["cpu_name"].lower()


@cache
def use_fastest_products() -> torch.library.Library | None:
    """For the whole process. The cache keeps the result, without which torch undoes it."""
    for name in ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"):
        os.environ.setdefault(name, str(KERNELS_KEPT))
    cpu = torch.cpu.get_capabilities()
    if not (torch.backends.mkldnn.is_available() and onednn_is_faster(cpu)):
        return None
    library = torch.library.Library("aten", "IMPL")
    with warnings.catch_warnings(action="ignore"):  # That a kernel is replaced.
        library.impl("mm", _mm, "CPU")
        library.impl("addmm", _addmm, "CPU")
    return library


def onednn_product(left: Tensor, right: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(left, right.T, None, "none", [], "")


def _mm(left: Tensor, right: Tensor) -> Tensor:
    if _suits_onednn(left, right):
        return onednn_product(left, right)
    return torch.mm(left, right, out=left.new_empty(0))


def _addmm(added: Tensor, left: Tensor, right: Tensor, **factors: Any) -> Tensor:
    if _suits_onednn(left, right) and added.dtype == left.dtype and not factors:
        return onednn_product(left, right).add_(added)
    return torch.addmm(added, left, right, **factors, out=left.new_empty(0))


def _suits_onednn(left: Tensor, right: Tensor) -> bool:
    return (
        left.dtype == right.dtype == torch.float32
        and left.ndim == right.ndim == 2
        and left.numel() * right.shape[1] >= LEAST_MULTIPLICATIONS
        and left.shape[1] == right.shape[0]
        # With gaps between its rows, oneDNN would fall back to a loop.
        and (right.is_contiguous() or right.T.is_contiguous())
    )
