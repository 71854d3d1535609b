"""Attention over a token tree for GPUs, by FlexAttention, which skips the blocks that none sees."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch.nn.attention.flex_attention import AuxRequest, flex_attention

from train.token_tree import BLOCK, TokenTree


def attend_by_blocks(
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    tree: TokenTree,
    scale: float | None,
    sinks: torch.Tensor | None = None,
    softcap: float | None = None,
) -> torch.Tensor:
    """Tensors are [rows, heads, tokens, head size], and `sinks` is a logit for each head."""
    length = query.shape[2]
    padded = (torch.nn.functional.pad(x, (0, 0, 0, -length % BLOCK)) for x in (query, key, value))
    attend: Any = _compiled_flex_attention() if query.is_cuda else flex_attention
    output, extras = attend(
        *padded,
        score_mod=_capping(softcap) if softcap else None,
        block_mask=tree.block_mask,
        scale=scale,
        enable_gqa=True,
        return_aux=AuxRequest(lse=sinks is not None),
    )
    if sinks is not None:
        # A sink takes its share of the softmax, and has no value to add.
        output = (output * (extras.lse - sinks[:, None]).sigmoid()[..., None]).to(output.dtype)
    return output[:, :, :length]


@cache
def _capping(cap: float) -> Callable[..., torch.Tensor]:
    def capped(score: torch.Tensor, batch: Any, head: Any, query: Any, key: Any) -> torch.Tensor:
        return (score / cap).tanh() * cap

    return capped


@cache
def _compiled_flex_attention() -> Any:
    # Whole or not at all: uncompiled, it would score every pair of tokens.
    return torch.compile(flex_attention, fullgraph=True, recompile_limit=32)  # type: ignore[call-overload]
