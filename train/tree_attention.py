"""Attention over a token tree, in which each token sees itself and its ancestors.

No mask over pairs of tokens is ever built, so memory grows in line with the row's length.
"""

from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch.nn.attention.flex_attention import BlockMask, flex_attention
from transformers import AttentionInterface, AttentionMaskInterface

TREE_ATTENTION = "token_tree"
"""The name that transformers knows it by. A model that is given no tree attends as with SDPA."""
BLOCK = 128


class TokenTree:
    def __init__(self, subtree_ends: np.ndarray, device: torch.device) -> None:
        self._ends, self._device = subtree_ends, device

    @cached_property
    def branches(self) -> list[tuple[slice, slice]]:
        """Each run of tokens without a fork, and the tokens that see it: itself and its subtree."""
        starts = np.flatnonzero(np.diff(self._ends, prepend=-1)).tolist()
        stops = [*starts[1:], len(self._ends)]
        return [
            (slice(start, stop), slice(start, int(self._ends[start])))
            for start, stop in zip(starts, stops, strict=True)
        ]

    @cached_property
    def block_mask(self) -> BlockMask:
        """For the row padded to whole blocks, where each padding token sees itself alone."""
        length = len(self._ends)
        padding = np.arange(length, length + -length % BLOCK) + 1
        ends = torch.from_numpy(np.concatenate([self._ends, padding])).to(self._device)

        def sees(batch: Any, head: Any, query: torch.Tensor, key: torch.Tensor) -> torch.Tensor:
            return (key <= query) & (query < ends[key])

        # [query blocks, key blocks]
        key_start = torch.arange(0, len(ends), BLOCK, device=self._device)
        query_start, ends_by_block = key_start[:, None], ends.view(-1, BLOCK)
        some = (key_start <= query_start) & (query_start < ends_by_block.amax(1))
        every = (key_start < query_start) & (query_start + BLOCK <= ends_by_block.amin(1))
        return BlockMask.from_kv_blocks(*_listed(some & ~every), *_listed(every), BLOCK, sees)


def _listed(blocks: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """As FlexAttention takes them: each row's count, and its columns with the chosen ones first."""
    blocks = blocks[None, None].int()
    return blocks.sum(-1).int(), blocks.argsort(dim=-1, descending=True, stable=True).int()


def attend_by_blocks(
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    tree: TokenTree,
    scale: float | None,
) -> torch.Tensor:
    """For GPUs. Tensors are [1, heads, tokens, head size]."""
    length = query.shape[2]
    padded = (torch.nn.functional.pad(x, (0, 0, 0, -length % BLOCK)) for x in (query, key, value))
    attend: Any = _compiled_flex_attention() if query.is_cuda else flex_attention
    return attend(*padded, block_mask=tree.block_mask, scale=scale, enable_gqa=True)[:, :, :length]


@cache
def _compiled_flex_attention() -> Any:
    # Whole or not at all: uncompiled, it would score every pair of tokens.
    return torch.compile(flex_attention, fullgraph=True, recompile_limit=32)  # type: ignore[call-overload]


def attend_by_branches(
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    tree: TokenTree,
    scale: float | None,
) -> torch.Tensor:
    """For CPUs, where FlexAttention has no backward pass."""
    if (repeats := query.shape[1] // key.shape[1]) > 1:
        key, value = key.repeat_interleave(repeats, 1), value.repeat_interleave(repeats, 1)
    return _BranchAttention.apply(query, key, value, tree, scale)


class _BranchAttention(torch.autograd.Function):
    """One call of torch's flash kernel for each branch, joined by the softmax's log-sum-exp.

    A subtree follows its branch in the row, so a causal mask from the top left is the tree's mask.
    """

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> torch.Tensor:
        query, key, value, tree, scale = inputs
        output = torch.zeros_like(query, dtype=torch.float32)
        log_sum = output.new_full(query.shape[:3], -torch.inf)
        for own, seers in tree.branches:
            part, part_log_sum = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu(
                query[:, :, seers], key[:, :, own], value[:, :, own], 0.0, True, scale=scale
            )
            so_far = log_sum[:, :, seers]
            output[:, :, seers].lerp_(part.float(), (part_log_sum - so_far).sigmoid()[..., None])
            so_far.copy_(so_far.logaddexp(part_log_sum))
        output = output.to(query.dtype)
        ctx.save_for_backward(query, key, value, output, log_sum)
        ctx.tree, ctx.scale = tree, scale
        return output

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        query, key, value, output, log_sum = ctx.saved_tensors
        query_grad = torch.zeros_like(query, dtype=torch.float32)
        key_grad, value_grad = torch.empty_like(key), torch.empty_like(value)
        for own, seers in ctx.tree.branches:
            # Given the whole softmax's output and sum, the kernel finds this branch's exact share.
            part, key_grad[:, :, own], value_grad[:, :, own] = (
                torch.ops.aten._scaled_dot_product_flash_attention_for_cpu_backward(
                    *(x[:, :, seers] for x in (grads[0], query)),
                    *(x[:, :, own] for x in (key, value)),
                    *(x[:, :, seers] for x in (output, log_sum)),
                    0.0,
                    True,
                    scale=ctx.scale,
                )
            )
            query_grad[:, :, seers] += part
        return query_grad.to(query.dtype), key_grad, value_grad, None, None


def _attention(
    module: torch.nn.Module,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    attention_mask: torch.Tensor | None,
    token_tree: TokenTree | None = None,
    **options: Any,
) -> tuple[torch.Tensor, None]:
    if token_tree is None:
        return AttentionInterface()["sdpa"](module, query, key, value, attention_mask, **options)
    # Under autocast, rotary embeddings leave queries and keys in float32.
    query, key = query.to(value.dtype), key.to(value.dtype)
    attend = attend_by_blocks if query.is_cuda else attend_by_branches
    output = attend(query, key, value, token_tree, options.get("scaling"))
    return output.transpose(1, 2).contiguous(), None


AttentionInterface.register(TREE_ATTENTION, _attention)
AttentionMaskInterface.register(TREE_ATTENTION, AttentionMaskInterface()["sdpa"])
