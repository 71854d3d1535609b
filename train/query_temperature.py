"""Llama 4 scales its queries by position, in the layers that have no rotary embedding.

Transformers takes a token's column for its position. They differ behind left padding, and in a row
that sequences share.
"""

from typing import Any

import torch


def has_query_temperature(module: Any) -> bool:
    return getattr(module, "attn_temperature_tuning", False) and not module.use_rope


def temperature_correction(
    module: Any, positions: torch.Tensor, first_column: int = 0
) -> torch.Tensor:
    """What turns each query's scale at its column into the scale at its position."""

    def scale(places: torch.Tensor) -> torch.Tensor:
        return ((places + 1) // module.floor_scale).log1p() * module.attn_scale + 1

    columns = first_column + torch.arange(positions.shape[-1], device=positions.device)
    return scale(positions) / scale(columns)
