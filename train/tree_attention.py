"""Gives transformers an attention over token trees. A padded row is a tree without a fork.

No mask over pairs of tokens is built for either, so memory grows in line with the row's length.
Each layer's span is read from the mask that the model asks for, which is where its eager attention
gets it too.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from transformers import AttentionInterface, AttentionMaskInterface

from train.block_attention import attend_by_blocks
from train.branch_attention import attend_by_branches
from train.query_temperature import has_query_temperature, temperature_correction
from train.sequence_parallel import Part
from train.token_tree import BLOCK, Span, TokenTree

__all__ = ["BLOCK", "TREE_ATTENTION", "TokenTree", "attend_by_blocks", "attend_by_branches"]

TREE_ATTENTION = "token_tree"
"""The name that transformers knows it by."""


@dataclass(frozen=True)
class _CausalMask:
    """Passes through the model in place of a mask."""

    spans: Callable[[int], list[Span | None]]
    """Those that match it over so many tokens. Over a part of a row, more may than over the row."""
    unforked: TokenTree
    """The tree of each row, if the model is given no other."""


def _mask(**request: Any) -> _CausalMask | torch.Tensor:
    """With a cache, left padding or an unknown pattern, it is the usual mask over all pairs."""
    length, padding = request["q_length"], request["attention_mask"]
    whole_rows = request["kv_length"] == length and not request.get("q_offset")
    if whole_rows and not request.get("use_vmap") and (padding is None or padding.all()):
        spans = cache(partial(_matching_spans, request))
        if spans(length):
            return _CausalMask(spans, TokenTree(np.full(length, length), request["device"]))
    return AttentionMaskInterface()["eager"](**request)


def _matching_spans(request: dict[str, Any], length: int) -> list[Span | None]:
    size, device = request.get("local_size"), request["device"]
    rows = torch.arange(request["batch_size"], device=device)[:, None]
    columns = torch.arange(length, device=device)
    spans = (Span(size), Span(size, chunked=True)) if size else (None,)
    return [span for span in spans if _has_edges_of(span, request["mask_function"], rows, columns)]


def _has_edges_of(
    span: Span | None, sees: Callable[..., torch.Tensor], rows: torch.Tensor, queries: torch.Tensor
) -> bool:
    """Tries the keys on both sides of where each query's view starts, and of where it ends."""
    earliest = span.earliest(queries) if span else torch.zeros_like(queries)
    keys = torch.stack([earliest - 1, earliest, queries, queries + 1]).clamp(0, len(queries) - 1)
    expected = (earliest <= keys) & (keys <= queries)
    return bool((sees(rows[..., None], 0, queries, keys) == expected).all())


def _attention(
    module: torch.nn.Module,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    attention_mask: _CausalMask | torch.Tensor | None,
    token_tree: TokenTree | None = None,
    row_part: Part | None = None,
    **options: Any,
) -> tuple[torch.Tensor, torch.Tensor | None]:
    sinks, softcap = options.get("s_aux"), options.get("softcap")
    suits_sdpa, sdpa = sinks is None and not softcap, AttentionInterface()["sdpa"]
    if not isinstance(attention_mask, _CausalMask):
        if token_tree is not None:
            raise NotImplementedError("its attention mask is not causal, windowed or chunked")
        usual = sdpa if suits_sdpa else vars(inspect.getmodule(module))["eager_attention_forward"]
        return usual(module, query, key, value, attention_mask, **options)

    span = attention_mask.spans(row_part.length if row_part else query.shape[2])[0]
    tree = (token_tree or attention_mask.unforked).within(span)
    if token_tree is None:
        # With a mask, or on a CPU with two head sizes, SDPA would hold all pairs of tokens.
        if suits_sdpa and not tree.span and (query.is_cuda or key.shape == value.shape):
            return sdpa(module, query, key, value, None, **options | {"is_causal": True})
    elif has_query_temperature(module):
        positions = tree.positions
        if row_part:
            positions = torch.nn.functional.pad(positions[row_part.own], (0, 1))
        query = query * temperature_correction(module, positions)[:, None]
    # Under autocast, rotary embeddings leave queries and keys in float32.
    query, key = query.to(value.dtype), key.to(value.dtype)
    if row_part:
        query, key, value = row_part.to_heads(query, key, value)
        sinks = None if sinks is None else row_part.own_heads(sinks)
    attend = attend_by_blocks if query.is_cuda else attend_by_branches
    output = attend(query, key, value, tree, options.get("scaling"), sinks, softcap)
    if row_part:
        output = row_part.to_tokens(output)
    return output.transpose(1, 2).contiguous(), None


AttentionInterface.register(TREE_ATTENTION, _attention)
AttentionMaskInterface.register(TREE_ATTENTION, _mask)
