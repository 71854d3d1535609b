"""Lays samples out as micro-batches. Every sampled token lands in exactly one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from train.samples import Sample


@dataclass(frozen=True)
class MicroBatch:
    samples: Sequence[Sample]
    input_ids: torch.Tensor
    """[rows, width], padded on the right, where causal attention never looks."""
    predictors: torch.Tensor
    """For each sampled token, the flat index of the position before it."""
    targets: torch.Tensor
    temperatures: torch.Tensor


def micro_batches(
    samples: Sequence[Sample], token_budget: int, device: torch.device
) -> Iterator[MicroBatch]:
    """Longest first, so that rows of one micro-batch need little padding."""
    ordered = sorted((s for s in samples if s.sampled.any()), key=lambda s: -len(s.tokens))
    start = 0
    while start < len(ordered):
        rows = max(1, token_budget // len(ordered[start].tokens))
        yield pad(ordered[start : start + rows], device)
        start += rows


def pad(samples: Sequence[Sample], device: torch.device) -> MicroBatch:
    input_ids = np.zeros((len(samples), max(len(s.tokens) for s in samples)), dtype=np.int64)
    sampled = np.zeros(input_ids.shape, dtype=bool)
    for row, sample in enumerate(samples):
        input_ids[row, : len(sample.tokens)] = sample.tokens
        sampled[row, : len(sample.tokens)] = sample.sampled

    def tensor(array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(array).to(device)

    def for_each_token(values: list[float]) -> torch.Tensor:
        return tensor(np.repeat(np.asarray(values, dtype=np.float32), sampled.sum(axis=1)))

    return MicroBatch(
        samples=samples,
        input_ids=tensor(input_ids),
        predictors=tensor(np.flatnonzero(sampled) - 1),
        targets=tensor(input_ids[sampled]),
        temperatures=for_each_token([s.temperature for s in samples]),
    )
