"""Supervised training: the mean negative logprob of the tokens that count as sampled."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from train.config import AlgorithmConfig
from train.learner import Learner
from train.loss import Objective
from train.packing import FILLER
from train.samples import Group, Sample, read_tokens


class Supervised(Objective):
    """Its groups need only `tokens` and `masks`."""

    def __init__(self) -> None:
        super().__init__(AlgorithmConfig())

    def samples(self, groups: Sequence[Group]) -> list[Sample]:
        rows = (read_tokens(group, row) for group in groups for row in range(len(group["tokens"])))
        samples = [Sample.shown(tokens, sampled) for tokens, sampled in rows if sampled.any()]
        tokens = sum(len(sample.advantages) for sample in samples)
        return [replace(sample, weight=1 / tokens) for sample in samples]

    def has_gradient(self, sample: Sample) -> bool:
        return True

    def loss(
        self, samples: Sequence[Sample], logprobs: torch.Tensor, *args: Any, **kwargs: Any
    ) -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
        # No sampler was involved, so there is no gap to one.
        return -logprobs.sum() * samples[0].weight, {"gap": torch.zeros_like(logprobs)}


@torch.no_grad()
def summed_loss(learner: Learner, groups: Sequence[Group]) -> tuple[float, int]:
    """The loss of these groups summed over their tokens, and how many those are. Nothing learns."""
    policy, samples, total = learner.policy, Supervised().samples(groups), 0.0
    with policy.as_served(torch.float32):
        for batch in policy.micro_batches(samples):
            learner.passes += 1
            loss = -policy.logprobs(batch).sum().item()
            if batch is not FILLER and policy.team.member == 0:
                total += loss
    return sum(learner.ranks.gather(total)), sum(len(sample.advantages) for sample in samples)
