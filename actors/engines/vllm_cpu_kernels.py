"""Faster norms and sampling for vLLM on a CPU, where it counts on a compiler that is turned off."""

from typing import Any

import torch
from torch import Tensor

BLOCK = 256


def use_fast_kernels() -> None:
    """Call it before the model is built, since each layer picks its `forward` then."""
    from vllm.model_executor.layers.layernorm import RMSNorm
    from vllm.v1.sample.ops.topk_topp_sampler import TopKTopPSampler

    RMSNorm.forward_cpu = _norm
    TopKTopPSampler.forward_cpu = _sample


def draw(logits: Tensor) -> Tensor:
    """A token for each row: first its block, then its place there, so few need random numbers."""
    shares = logits.softmax(1, dtype=torch.float32)
    if spare := -shares.shape[1] % BLOCK:
        shares = torch.nn.functional.pad(shares, (0, spare))
    blocks = shares.unflatten(1, (-1, BLOCK))
    chosen = _race(blocks.sum(2))
    return chosen * BLOCK + _race(blocks[torch.arange(len(blocks)), chosen])


def _race(shares: Tensor) -> Tensor:
    """Each column wins in proportion to its share. No time is 0, so a share of 0 never does."""
    times = torch.empty(shares.shape, dtype=torch.float64).exponential_().clamp_(min=1e-300)
    return (shares / times).argmax(1)


def _sample(self: Any, logits: Tensor, generators: Any, k: Any, p: Any) -> Any:
    from vllm.v1.sample.ops.topk_topp_sampler import apply_top_k_top_p

    if generators or self.logprobs_mode != "processed_logprobs":
        return self.forward_native(logits, generators, k, p)
    logits = apply_top_k_top_p(logits, k, p)
    return draw(logits), logits.log_softmax(1, dtype=torch.float32)


def _norm(self: Any, x: Tensor, residual: Tensor | None = None) -> Any:
    """vLLM ships this kernel, and calls it only on GPUs. In 16 bits it would round otherwise."""
    if residual is None or not _suits_kernel(self, x, residual):
        return self.forward_native(x, residual)
    torch.ops._C.fused_add_rms_norm(x, residual, self.weight.data, self.variance_epsilon)
    return x, residual


def _suits_kernel(norm: Any, x: Tensor, residual: Tensor) -> bool:
    return (
        type(norm).__name__ == "RMSNorm"
        and norm.has_weight
        and norm.variance_size_override is None
        and x.shape == residual.shape
        and x.shape[-1] % 16 == 0
        and x.data_ptr() != residual.data_ptr()
        and all(t.dtype == torch.float32 and t.is_contiguous() for t in (x, residual, norm.weight))
    )
