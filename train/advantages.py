"""Turns one group's rewards into advantages."""

import statistics
from collections.abc import Sequence


def grpo_advantages(rewards: Sequence[float], eps: float = 1e-6) -> list[float]:
    """Rewards standardised by their mean and sample standard deviation."""
    if len(set(rewards)) < 2:
        # Rounding in the mean, divided by eps, would otherwise pass for a signal.
        return [0.0] * len(rewards)
    mean, spread = statistics.fmean(rewards), statistics.stdev(rewards)
    return [(reward - mean) / (spread + eps) for reward in rewards]
