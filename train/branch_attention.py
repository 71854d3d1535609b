"""Attention over a token tree for CPUs, where FlexAttention has no backward pass.

The keys are taken a piece at a time, and the pieces are joined by the softmax's log-sum-exp.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

from train.token_tree import TokenTree

Tensors = tuple[torch.Tensor, ...]

LEAST_16_BIT_KEYS = 256
"""With fewer, the flash kernel is faster in float32: four times for a hundred keys."""


def attend_by_branches(
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    tree: TokenTree,
    scale: float | None,
    sinks: torch.Tensor | None = None,
    softcap: float | None = None,
) -> torch.Tensor:
    """Tensors are [rows, heads, tokens, head size], and `sinks` is a logit for each head."""
    scale, value_size = scale or query.shape[3] ** -0.5, value.shape[3]
    if value_size != query.shape[3]:  # The kernel takes one head size, and zeros change no score.
        size = max(value_size, query.shape[3])
        query, key, value = (
            torch.nn.functional.pad(x, (0, size - x.shape[3])) for x in (query, key, value)
        )
    if (repeats := query.shape[1] // key.shape[1]) > 1:
        key, value = key.repeat_interleave(repeats, 1), value.repeat_interleave(repeats, 1)
    with torch.autocast("cpu", enabled=False):
        output = _BranchAttention.apply(query, key, value, sinks, tree, scale, softcap)
    return output[..., :value_size]


class _BranchAttention(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> torch.Tensor:
        query, key, value, sinks, *ctx.settings = inputs
        output = torch.zeros_like(query, dtype=torch.float32)
        log_sum = output.new_full(query.shape[:3], -torch.inf)
        if sinks is not None:  # A sink is a key that all tokens see, with a value of zero.
            log_sum[:] = sinks[:, None]
        for own, seers, kernel in _pieces(*ctx.settings):
            part, part_log_sum = kernel.forward(
                query[:, :, seers], key[:, :, own], value[:, :, own]
            )
            so_far = log_sum[:, :, seers]
            share = (part_log_sum - so_far).sigmoid()[..., None]
            # In place for a slice of seers, and on a copy for a list of them.
            output[:, :, seers] = output[:, :, seers].lerp_(part.float(), share)
            log_sum[:, :, seers] = so_far.logaddexp(part_log_sum)
        output = output.to(query.dtype)
        ctx.save_for_backward(query, key, value, sinks, output, log_sum)
        return output

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        query, key, value, sinks, output, log_sum = ctx.saved_tensors
        query_grad = torch.zeros_like(query, dtype=torch.float32)
        key_grad, value_grad, sinks_grad = torch.empty_like(key), torch.empty_like(value), None
        for own, seers, kernel in _pieces(*ctx.settings):
            # Given the whole softmax's output and sum, a kernel finds this piece's exact share.
            part, key_grad[:, :, own], value_grad[:, :, own] = kernel.backward(
                *(x[:, :, seers] for x in (grads[0], query)),
                *(x[:, :, own] for x in (key, value)),
                *(x[:, :, seers] for x in (output, log_sum)),
            )
            query_grad[:, :, seers] += part
        if sinks is not None:
            shares = (sinks[:, None] - log_sum).exp()
            sinks_grad = -(shares * (grads[0].float() * output).sum(3)).sum((0, 2))
        return query_grad.to(query.dtype), key_grad, value_grad, sinks_grad, None, None, None


@dataclass(frozen=True)
class _Flash:
    """Torch's flash kernel. With no mask it is causal, from the top left."""

    scale: float
    visible: torch.Tensor | None = None

    def forward(self, *inputs: torch.Tensor) -> Tensors:
        return self._run(torch.ops.aten._scaled_dot_product_flash_attention_for_cpu, inputs)

    def backward(self, *inputs: torch.Tensor) -> Tensors:
        kernel = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu_backward
        return self._run(kernel, inputs)

    def _run(self, kernel: Any, inputs: Tensors) -> Tensors:
        if inputs[2].shape[2] < LEAST_16_BIT_KEYS:  # The values, or in `backward` the keys.
            inputs = tuple(x.float() for x in inputs)
        if self.visible is None:
            return kernel(*inputs, 0.0, True, scale=self.scale)
        mask = torch.where(self.visible, 0.0, -torch.inf).to(inputs[0].dtype)
        return kernel(*inputs, 0.0, False, attn_mask=mask, scale=self.scale)


@dataclass(frozen=True)
class _Capped:
    """The same in plain torch, with soft-capped scores, which the flash kernel lacks."""

    scale: float
    visible: torch.Tensor
    cap: float

    def forward(self, *inputs: torch.Tensor) -> Tensors:
        query, key, value = (x.float() for x in inputs)
        scores = self._scores(query, key).masked_fill(~self.visible, -torch.inf)
        return scores.softmax(3) @ value, scores.logsumexp(3)

    def backward(self, *inputs: torch.Tensor) -> Tensors:
        grad, query, key, value, output, log_sum = (x.float() for x in inputs)
        scores = self._scores(query, key)
        shares = (scores - log_sum[..., None]).exp().masked_fill(~self.visible, 0)
        scores_grad = shares * (grad @ value.mT - (grad * output).sum(3, keepdim=True))
        products_grad = scores_grad * (1 - (scores / self.cap) ** 2) * self.scale
        return products_grad @ key, products_grad.mT @ query, shares.mT @ grad

    def _scores(self, query: torch.Tensor, key: torch.Tensor) -> torch.Tensor:
        return (query @ key.mT * (self.scale / self.cap)).tanh() * self.cap


def _pieces(
    tree: TokenTree, scale: float, softcap: float | None
) -> Iterator[tuple[slice, slice | torch.Tensor, _Flash | _Capped]]:
    """Each run of keys, the queries that see it, and the kernel for the two."""
    if tree.span or softcap:
        for own, seers, visible in tree.tiles():
            kernel = _Capped(scale, visible, softcap) if softcap else _Flash(scale, visible)
            yield own, seers, kernel
    else:
        # A subtree follows its branch in the row, so a causal mask is the tree's mask.
        for own, subtree in tree.branches:
            yield own, subtree, _Flash(scale)
