"""Logprobs from an output head that is taken a block of the vocabulary at a time, for CPUs.

A chunk's logits take hundreds of megabytes, which the allocator maps anew for every tensor. A
block's fit the memory that it keeps, and most of them the processor's cache.
"""

import math
from collections.abc import Callable
from typing import Any

import torch

BLOCK = 4096
LOG2_E = math.log2(math.e)


def suits_blocks(head: torch.nn.Module) -> bool:
    if type(head) is not torch.nn.Linear or head.bias is not None:
        return False
    return head.weight.device.type == "cpu" and head.out_features > BLOCK


def blocked_logprobs(
    weights: tuple[torch.Tensor, ...],
    rescale: Callable[[torch.Tensor], torch.Tensor],
    hidden: torch.Tensor,
    targets: torch.Tensor,
    temperatures: torch.Tensor,
) -> torch.Tensor:
    """A token's logprob is that of its block, plus its own within the block."""
    blocks, columns = targets[:, None] // BLOCK, targets[:, None] % BLOCK
    parts = []
    for weight in weights:
        logits = rescale(torch.nn.functional.linear(hidden, weight))
        in_range = columns.clamp(max=len(weight) - 1)  # The last block may be narrower.
        parts.append(_BlockSoftmax.apply(logits, in_range, temperatures[:, None]))
    within, log_sums = (torch.cat(each, 1) for each in zip(*parts, strict=True))
    return (within + log_sums.log_softmax(1)).gather(1, blocks)[:, 0]


class _BlockSoftmax(torch.autograd.Function):
    """Gives each row's logprob at its column, and its log-sum-exp."""

    @staticmethod
    def forward(ctx: Any, *inputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        logits, columns, temperatures = inputs
        logits = logits / temperatures  # In float32, as the temperatures are.
        most = logits.amax(1, keepdim=True)
        picked = logits.sub_(most).gather(1, columns)
        shares = logits.mul_(LOG2_E).exp2_()  # On AMD's CPUs, `exp` takes four times as long.
        total = shares.sum(1, keepdim=True)
        ctx.save_for_backward(shares, total, columns, temperatures)
        return picked - total.log(), most + total.log()

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        shares, total, columns, temperatures = ctx.saved_tensors
        within, log_sum = (grad / temperatures for grad in grads)
        return (shares * ((log_sum - within) / total)).scatter_add_(1, columns, within), None, None
