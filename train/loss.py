"""The one loss that every `algorithm=` configures.

An update minimises the sum, over its sampled tokens, of
`weight * (importance * policy loss + kl_coef * KL - entropy_coef * entropy)`. Weights are fixed
before the update is cut up, so its gradient does not depend on micro-batches or ranks.
Distillation takes `distill_coef * reverse KL` from each token's advantage.
"""

import math
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from train.config import AlgorithmConfig
from train.samples import Group, Sample, read_samples


@dataclass(frozen=True)
class Tokens:
    """The sampled tokens of some whole sequences. Each field has one entry for each token."""

    logprobs: torch.Tensor
    """Under the weights being trained. Only these and `ratios` carry a gradient."""
    ratios: torch.Tensor
    sampler_logprobs: torch.Tensor
    advantages: torch.Tensor
    sequences: torch.Tensor
    """Which sequence the token belongs to, from 0."""


def clipped_loss(tokens: Tokens, algorithm: AlgorithmConfig) -> torch.Tensor:
    """The smaller surrogate is taken for both signs of the advantage."""
    clipped = tokens.ratios.clamp(1 - algorithm.clip_low, 1 + algorithm.clip_high)
    return -torch.minimum(tokens.ratios * tokens.advantages, clipped * tokens.advantages)


def cispo_loss(tokens: Tokens, algorithm: AlgorithmConfig) -> torch.Tensor:
    """Clips the ratio as a weight, so that a clipped token keeps a gradient."""
    clipped = tokens.ratios.detach().clamp(1 - algorithm.clip_low, 1 + algorithm.clip_high)
    return -clipped * tokens.advantages * tokens.logprobs


LOSSES = {"clipped": clipped_loss, "cispo": cispo_loss}


class Objective:
    def __init__(
        self, algorithm: AlgorithmConfig, load: Callable[[str], Any] = pkgutil.resolve_name
    ) -> None:
        """`load` finds a user's function by its `module:function` name."""
        self.algorithm = algorithm
        self._advantage = load(algorithm.advantage) if ":" in algorithm.advantage else None
        self._policy_loss = LOSSES.get(algorithm.loss) or load(algorithm.loss)

    def samples(self, groups: Sequence[Group]) -> list[Sample]:
        """The sequences of one update, with their weights."""
        read = (read_samples(group, self.algorithm, self._advantage) for group in groups)
        samples = [sample for group in read for sample in group if sample.sampled.any()]
        tokens = sum(len(sample.advantages) for sample in samples)
        episodes = round(sum(sample.episode_share for sample in samples))

        def weight(sample: Sample) -> float:
            return {
                "tokens": 1 / tokens,
                "episodes": sample.episode_share / len(sample.advantages) / episodes,
                "constant": 1 / (episodes * self.algorithm.constant_length),
            }[self.algorithm.average]

        return [replace(sample, weight=weight(sample)) for sample in samples]

    def has_gradient(self, sample: Sample) -> bool:
        own_loss = self.algorithm.loss not in LOSSES
        has_term = self.algorithm.kl_coef or self.algorithm.entropy_coef
        is_taught = sample.teacher_logprobs is not None
        return bool(own_loss or has_term or is_taught or sample.advantages.any())

    def loss(
        self,
        samples: Sequence[Sample],
        logprobs: torch.Tensor,
        old_logprobs: torch.Tensor,
        reference_logprobs: torch.Tensor | None = None,
        entropies: torch.Tensor | None = None,
    ) -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
        """These samples' share of the update's loss, and measures of each token.

        `old_logprobs` are the trainer's before the step's first update.
        """

        def joined(arrays: list[np.ndarray]) -> torch.Tensor:
            return torch.from_numpy(np.concatenate(arrays)).to(logprobs.device)

        algorithm = self.algorithm
        sampler_logprobs = joined([sample.sampler_logprobs for sample in samples])
        advantages = joined([sample.advantages for sample in samples])
        sequences = joined([np.full(len(s.advantages), i) for i, s in enumerate(samples)])
        measures = {}
        if algorithm.distill_coef:
            measures["teacher_kl"] = _reverse_kl(samples, old_logprobs)
            advantages = advantages - algorithm.distill_coef * measures["teacher_kl"]

        # The sampler's gap is corrected once: by the importance weight, or else by the ratio.
        log_ratios = logprobs - (old_logprobs if algorithm.importance_cap else sampler_logprobs)
        if algorithm.ratio == "sequence":
            log_ratios = _pooled(log_ratios, sequences, "geometric")
        masked = _out_of_bounds(old_logprobs - sampler_logprobs, sequences, algorithm)
        # A masked ratio may overflow, and 0 times infinity would spoil the whole gradient.
        ratios = (log_ratios if masked is None else log_ratios.masked_fill(masked, 0)).exp()

        tokens = Tokens(logprobs, ratios, sampler_logprobs, advantages, sequences)
        losses = self._policy_loss(tokens, algorithm)
        if getattr(losses, "shape", None) != logprobs.shape:
            raise ValueError(f"{algorithm.loss} must return a tensor with one loss for each token")
        measures |= {
            "gap": (old_logprobs - sampler_logprobs).abs(),
            "clipped": ((ratios > 1 + algorithm.clip_high) & (advantages > 0))
            | ((ratios < 1 - algorithm.clip_low) & (advantages < 0)),
        }
        if cap := algorithm.importance_cap:
            losses = losses * (old_logprobs - sampler_logprobs).exp().clamp(max=cap)
        if masked is not None:
            losses, measures["masked"] = losses.masked_fill(masked, 0), masked
        if entropies is not None:
            measures["entropy"] = entropies.detach()
            if algorithm.entropy_coef:
                losses = losses - algorithm.entropy_coef * entropies
        if reference_logprobs is not None:
            kl = _k3(reference_logprobs - logprobs)
            losses, measures["kl"] = losses + algorithm.kl_coef * kl, kl.detach()
        weights = logprobs.new_tensor([sample.weight for sample in samples])[sequences]
        return (losses * weights).sum(), measures


def _reverse_kl(samples: Sequence[Sample], old_logprobs: torch.Tensor) -> torch.Tensor:
    """Estimated from each sampled token alone. A sequence that is not distilled gets 0."""
    rows = old_logprobs.split([len(sample.advantages) for sample in samples])
    teachers = (sample.teacher_logprobs for sample in samples)
    pairs = zip(rows, teachers, strict=True)
    return torch.cat([own - (own if t is None else own.new_tensor(t)) for own, t in pairs])


def _pooled(log_ratios: torch.Tensor, sequences: torch.Tensor, by: str) -> torch.Tensor:
    """Gives each token its sequence's sum, or with `geometric` its mean."""
    counts = sequences.bincount()
    sums = log_ratios.new_zeros(len(counts)).index_add(0, sequences, log_ratios)
    return (sums / counts if by == "geometric" else sums)[sequences]


def _out_of_bounds(
    log_ratios: torch.Tensor, sequences: torch.Tensor, algorithm: AlgorithmConfig
) -> torch.Tensor | None:
    if not algorithm.masks:
        return None
    if algorithm.mask_by != "token":
        log_ratios = _pooled(log_ratios, sequences, algorithm.mask_by)
    low = math.log(algorithm.mask_below) if algorithm.mask_below else -math.inf
    return (log_ratios < low) | (log_ratios > math.log(algorithm.mask_above or math.inf))


def _k3(difference: torch.Tensor) -> torch.Tensor:
    """Bounded, since one token that the policy has all but ruled out would swamp the rest."""
    difference = difference.clamp(-20, 20)
    return (difference.expm1() - difference).clamp(max=10)
