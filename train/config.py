"""The learner's settings. Free of torch, so that the driver can check them first."""

from typing import Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
)


class TrainConfig(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    steps: NonNegativeInt = 100
    lr: NonNegativeFloat = 1e-6
    warmup_steps: NonNegativeInt = 5
    betas: tuple[NonNegativeFloat, NonNegativeFloat] = (0.9, 0.95)
    weight_decay: NonNegativeFloat = 0.0
    max_grad_norm: PositiveFloat = 1.0
    max_staleness: NonNegativeInt = 0
    """How many optimiser steps a sampled token may be behind the weights that train on it."""
    ranks: Literal[1] = 1
    lora_rank: None = None
    micro_batch_tokens: PositiveInt = 8192
    """Tokens in one forward pass, padding included. The gradient does not depend on it."""
    max_logprob_gap: PositiveFloat = 0.2
    """The mean gap between sampler and trainer logprobs that stops the run."""
    checkpoint_every: PositiveInt = 10
    keep_checkpoints: PositiveInt | None = 2
    gpus: NonNegativeFloat | None = None
    """None takes a GPU where the cluster has any."""
    threads: PositiveInt | None = None
    """CPU threads. None takes half of the node's cores."""


class AlgorithmConfig(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    clip_low: float = Field(default=0.2, ge=0, le=1)
    clip_high: NonNegativeFloat = 0.2
    advantage_eps: PositiveFloat = 1e-6


class WarmStartConfig(BaseModel):
    """Supervised steps on a teacher's conversations, before the first GRPO step."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    teacher: str
    """`module:function`. It takes a count and a random.Random, and returns Demonstrations."""
    steps: NonNegativeInt = 500
    batch_size: PositiveInt = 32
    lr: PositiveFloat = 2e-3
