"""The learning rate of each step."""

import math

from train.config import TrainConfig


def learning_rate(config: TrainConfig, steps_taken: int) -> float:
    peak = config.lr * (config.lora_lr_factor if config.lora_rank else 1)
    if steps_taken < config.warmup_steps:
        return peak * (steps_taken + 1) / config.warmup_steps
    progress = (steps_taken - config.warmup_steps) / max(1, config.steps - config.warmup_steps)
    progress = min(1.0, progress)
    height = {
        "constant": 1.0,
        "linear": 1 - progress,
        "cosine": (1 + math.cos(math.pi * progress)) / 2,
    }[config.schedule]
    return peak * (config.final_lr_share + (1 - config.final_lr_share) * height)
