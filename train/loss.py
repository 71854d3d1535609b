"""The clipped policy-gradient loss, token by token."""

import torch

from train.config import AlgorithmConfig


def clipped_losses(
    logprobs: torch.Tensor,
    sampler_logprobs: torch.Tensor,
    advantages: torch.Tensor,
    algorithm: AlgorithmConfig,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Each token's loss, and whether the clip took its gradient away.

    The smaller surrogate is taken for both signs of the advantage.
    """
    ratio = torch.exp(logprobs - sampler_logprobs)
    plain = ratio * advantages
    clipped = ratio.clamp(1 - algorithm.clip_low, 1 + algorithm.clip_high) * advantages
    return -torch.minimum(plain, clipped), clipped < plain
