"""A training run holds per-token values as arrays, which are small and cost little to pickle.

No conversion changes a value. A row that no array would hold exactly stays as it is.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from parsers.masks import NOT_SAMPLED

PER_TOKEN = ("tokens", "masks", "inference_logprobs", "ref_logprobs", "advantages")
"""The columns of a ScoredDataGroup that have a number for each token."""

Convert = Callable[[Any], Any]


def as_array(row: Any) -> Any:
    """Takes 4 bytes for a value, or 8 where float32 would round a logprob."""
    if not isinstance(row, list) or not row:
        return row
    try:
        wide = np.asarray(row)
    except (ValueError, TypeError, RuntimeError):
        return row
    if wide.ndim != 1 or wide.dtype not in (np.int64, np.float64):
        return row
    with np.errstate(over="ignore"):
        narrow = wide.astype(np.int32 if wide.dtype == np.int64 else np.float32)
    return narrow if (narrow == wide).all() else wide


def as_list(row: Any) -> Any:
    return row.tolist() if isinstance(row, np.ndarray) else row


def owned(row: Any) -> Any:
    """Copies an array that is mapped from an object store, where it would pin its object."""
    return row.copy() if isinstance(row, np.ndarray) and not row.flags.writeable else row


def packed(row: Any) -> Any:
    """For a pickle. numpy's own gives each array a new dtype, which every later step pays for."""
    is_plain = isinstance(row, np.ndarray) and row.ndim == 1 and row.dtype.kind in "if"
    return {"buffer": row.tobytes(), "dtype": row.dtype.str} if is_plain else row


def unpacked(row: Any) -> Any:
    return np.frombuffer(**row) if isinstance(row, dict) else row


def converted(group: dict[str, Any], convert: Convert) -> dict[str, Any]:
    columns = (name for name in PER_TOKEN if isinstance(group.get(name), list))
    return group | {name: list(map(convert, group[name])) for name in columns}


def has_arrays(group: dict[str, Any]) -> bool:
    return any(isinstance(row, np.ndarray) for row in group["tokens"])


def count_sampled(masks: Any) -> int:
    return int(np.count_nonzero(np.asarray(masks) != NOT_SAMPLED))
