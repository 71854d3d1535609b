"""Lays samples out as micro-batches. Every sampled token lands in exactly one.

`tree` is one row that holds each distinct prefix once, in depth-first order. `packed` is the same
row with nothing shared. `padded` has a row for each sequence, and suits any architecture.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from train.config import Layout
from train.samples import Sample

T = TypeVar("T")

CHEAP_CUT = 16
"""A cut is cheap if the prefix that it repeats goes this often into a micro-batch."""


@dataclass(frozen=True)
class MicroBatch:
    samples: Sequence[Sample]
    input_ids: np.ndarray
    """[rows, width]. Padding is on the right, where causal attention never looks."""
    predictors: np.ndarray
    """For each sampled token, in the order of `samples`, the flat index of the one before it."""
    positions: np.ndarray | None = None
    subtree_ends: np.ndarray | None = None
    """Token `k` is seen by the tokens from `k` up to `subtree_ends[k]`. None when padded."""

    @property
    def unshared_tokens(self) -> int:
        """How many tokens its sequences would run one by one."""
        return sum(len(_inputs(sample)) for sample in self.samples)


@dataclass
class Cut:
    """The samples of a micro-batch that is not laid out yet. One without any stands for FILLER."""

    samples: list[Sample]
    size: int
    """The tokens that it will run."""


def micro_batches(
    samples: Sequence[Sample],
    layout: Layout,
    token_budget: int,
    ranks: int = 1,
    best_size: int | None = None,
) -> list[MicroBatch]:
    cuts = cut_up(samples, layout, token_budget, ranks, best_size)
    return [lay_out(cut.samples, layout) for cut in cuts]


def cut_up(
    samples: Sequence[Sample], layout: Layout, token_budget: int, ranks: int, best_size: int | None
) -> list[Cut]:
    """A sequence longer than the budget gets a micro-batch of its own.

    A micro-batch ends sooner, near `best_size`, wherever the next has little to run again.
    """
    if layout == "tree":
        # Big-endian bytes sort as the ids do, which makes neighbours of those that share most.
        ordered = sorted(samples, key=lambda sample: _inputs(sample).astype(">u4").tobytes())
    else:
        ordered = sorted(samples, key=lambda sample: -len(_inputs(sample)))
    inputs = [_inputs(sample) for sample in ordered]
    lengths, shared = [len(ids) for ids in inputs], _shared(inputs, layout)

    def cut(budget: int) -> list[Cut]:
        parts: list[Cut] = []
        used = width = 0
        for sample, length, reused in zip(ordered, lengths, shared, strict=True):
            used += width if layout == "padded" else length - reused
            is_past_best = best_size and used > best_size >= reused * CHEAP_CUT
            if not parts or used > budget or is_past_best:
                parts.append(Cut([], 0))
                used = width = length
            parts[-1].samples.append(sample)
            parts[-1].size = used
        return parts

    if ranks > 1:
        # The smallest budget that takes no more rounds spreads the tokens most evenly.
        allowed = math.ceil(len(cut(token_budget)) / ranks) * ranks
        token_budget = bisect_left(range(token_budget), True, key=lambda b: len(cut(b)) <= allowed)
    return cut(token_budget)


def deal(batches: Sequence[MicroBatch], ranks: int) -> list[list[MicroBatch]]:
    return _dealt(batches, ranks, lambda batch: batch.input_ids.size, FILLER)


def deal_cuts(cuts: Sequence[Cut], ranks: int) -> list[list[Cut]]:
    return _dealt(cuts, ranks, lambda cut: cut.size, Cut([], 0))


def _dealt(items: Sequence[T], ranks: int, size: Callable[[T], int], filler: T) -> list[list[T]]:
    """Equally many for each rank. Ranks wait for each other, so each round has like sizes."""
    ordered = sorted(items, key=lambda item: -size(item))
    ordered += [filler] * (-len(ordered) % ranks)
    return [ordered[rank::ranks] for rank in range(ranks)]


def lay_out(samples: Sequence[Sample], layout: Layout) -> MicroBatch:
    inputs = [_inputs(sample) for sample in samples]
    before_sampled = [np.flatnonzero(sample.sampled) - 1 for sample in samples]
    if layout == "padded":
        width = max(map(len, inputs))
        rows = np.stack([np.pad(ids, (0, width - len(ids))) for ids in inputs])
        predictors = [row * width + columns for row, columns in enumerate(before_sampled)]
        return MicroBatch(samples, rows, np.concatenate(predictors))

    shared = _shared(inputs, layout)
    row, positions, ends = np.empty((3, sum(map(len, inputs)) - sum(shared)), dtype=np.int64)
    path, used, predictors = np.arange(0), 0, []
    for ids, reused, wanted in zip(inputs, shared, before_sampled, strict=True):
        # `path` is where each token of this sequence lies in the row.
        path = np.concatenate([path[:reused], used + np.arange(len(ids) - reused)])
        used += len(ids) - reused
        row[path], positions[path], ends[path] = ids, np.arange(len(ids)), used
        predictors.append(path[wanted])
    return MicroBatch(samples, row[None], np.concatenate(predictors), positions[None], ends)


def _inputs(sample: Sample) -> np.ndarray:
    """The last sampled token, and whatever follows it, predict nothing that is trained."""
    return sample.tokens[: np.flatnonzero(sample.sampled)[-1]]


def _shared(inputs: Sequence[np.ndarray], layout: Layout) -> list[int]:
    """How many leading tokens each sequence takes over from the one before it."""
    shared = [0] * len(inputs)
    for index in range(1, len(inputs)) if layout == "tree" else ():
        before, ids = inputs[index - 1], inputs[index]
        same = before[: len(ids)] == ids[: len(before)]
        shared[index] = len(same) if same.all() else int(same.argmin())
    return shared


FILLER = lay_out([Sample.shown(np.array([0, 0]), np.array([False, True]))], "padded")
"""What a rank runs while the others have real work. Its loss must count for nothing."""
