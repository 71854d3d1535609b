"""Turns one group's rewards into advantages."""

import statistics
from collections.abc import Callable, Sequence

from train.config import AlgorithmConfig

Advantage = Callable[[list[float]], Sequence[float]]


def group_advantages(
    rewards: list[float], algorithm: AlgorithmConfig, own: Advantage | None = None
) -> list[float]:
    """One for each episode."""
    if own:
        advantages = [float(value) for value in own(rewards)]
        if len(advantages) != len(rewards):
            raise ValueError(
                f"{algorithm.advantage} gave {len(advantages)} values for {len(rewards)} rewards"
            )
        return advantages
    if len(set(rewards)) < 2 or not algorithm.uses_reward:
        # Rounding in the mean, divided by eps, would otherwise pass for a signal.
        return [0.0] * len(rewards)
    scale = {
        "standardised": 1 / (statistics.stdev(rewards) + algorithm.advantage_eps),
        "centred": 1.0,
        "leave_one_out": len(rewards) / (len(rewards) - 1),
    }[algorithm.advantage]
    mean = statistics.fmean(rewards)
    return [(reward - mean) * scale for reward in rewards]


def overlong_penalty(sampled_tokens: int, algorithm: AlgorithmConfig) -> float:
    """Rises from 0 to 1 across the buffer that ends at the limit."""
    if algorithm.overlong_limit is None:
        return 0.0
    excess = sampled_tokens - (algorithm.overlong_limit - algorithm.overlong_buffer)
    return min(1.0, max(0.0, excess / algorithm.overlong_buffer))
