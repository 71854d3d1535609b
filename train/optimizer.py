"""The learner's AdamW."""

import torch


def set_state(
    optimizer: torch.optim.Optimizer, parameter: torch.Tensor, state: dict[str, torch.Tensor]
) -> None:
    """`state` is laid out as the parameter is, on its device."""
    optimizer.state[parameter] = state
