"""Reads the teacher's logprobs that a ScoredDataGroup brings. Position i describes token i."""

import math
from typing import Any

import numpy as np

from environments.atropos.group_shapes import Group
from parsers.masks import NOT_SAMPLED

LEAST_REST = 1e-6
"""Below this, what the top k leave of the probability is mostly rounding."""


def sampled_positions(masks: list[int] | np.ndarray) -> list[int]:
    return np.flatnonzero(np.asarray(masks) != NOT_SAMPLED).tolist()


def given_scores(group: Group) -> list[list[float]] | None:
    """One for each token, from the distillation arrays or else from `ref_logprobs`."""
    if group.get("distill_token_ids") or group.get("distill_logprobs"):
        columns = _column(group, "distill_token_ids"), _column(group, "distill_logprobs")
        rows = zip(group["tokens"], group["masks"], *columns, strict=True)
        return [_from_top_k(*row) for row in rows]
    return _column(group, "ref_logprobs") if group.get("ref_logprobs") else None


def _column(group: Group, name: str) -> list[Any]:
    rows = group.get(name) or []
    if list(map(len, rows)) != list(map(len, group["tokens"])):
        raise ValueError(f"`{name}` needs one entry for each token of each sequence, unshifted")
    return rows


def _from_top_k(
    tokens: list[int], masks: list[int], ids: list[list[int]], logprobs: list[list[float]]
) -> list[float]:
    """A token outside the top k gets the highest logprob that it could have."""
    scores = [math.nan] * len(tokens)
    for i in sampled_positions(masks):
        if not 0 < len(ids[i]) == len(logprobs[i]):
            raise ValueError("a sampled token needs `distill_token_ids`, and a logprob for each")
        top = dict(zip(ids[i], logprobs[i], strict=True))
        rest = max(1 - sum(math.exp(min(logprob, 0)) for logprob in top.values()), LEAST_REST)
        scores[i] = top.get(tokens[i], min(*top.values(), math.log(rest)))
    return scores
