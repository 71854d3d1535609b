"""The passes of a step, and the sums that its metrics are made from."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import torch

from train.packing import MicroBatch
from train.ranks import Ranks
from train.routing import RoutedPass


@dataclass
class Pass:
    """A micro-batch, with the logprobs that stay fixed throughout its step."""

    batch: MicroBatch
    learns: bool
    old_logprobs: torch.Tensor | None = None
    reference_logprobs: torch.Tensor | None = None
    routing_counts: dict[str, int] = field(default_factory=dict)

    def keep_as_old(self, logprobs: torch.Tensor, routed: RoutedPass | None) -> None:
        self.old_logprobs = logprobs.detach()
        self.routing_counts = routed.counts() if routed else {}


class Tally:
    def __init__(self, version: int) -> None:
        self._version = version
        self.sums: defaultdict[str, float] = defaultdict(float)
        self.max_gap = 0.0

    def add(self, each: Pass, loss: torch.Tensor, measures: dict[str, torch.Tensor]) -> None:
        batch = each.batch
        for name, count in each.routing_counts.items():
            self.sums[name] += count
        for name, values in (measures | {"loss": loss}).items():
            self.sums[name] += values.sum().item()
        self.sums["tokens"] += len(measures["gap"])
        fresh = np.concatenate([sample.sampled_by(self._version) for sample in batch.samples])
        self.sums["fresh"] += int(fresh.sum())
        self.sums["fresh_gap"] += measures["gap"][torch.from_numpy(fresh)].sum().item()
        self.sums["run"] += batch.input_ids.size
        self.sums["unshared"] += batch.unshared_tokens
        self.max_gap = max(self.max_gap, measures["gap"].max().item())

    def join(self, ranks: Ranks) -> None:
        """Makes this the tally of all ranks."""
        tallies = ranks.gather(self)
        self.max_gap = max(tally.max_gap for tally in tallies)
        names = {name for tally in tallies for name in tally.sums}
        self.sums.update({name: sum(tally.sums[name] for tally in tallies) for name in names})
