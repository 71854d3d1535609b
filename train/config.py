"""The learner's settings. Free of torch, so that the driver can check them first."""

from typing import Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
    field_validator,
    model_validator,
)

Layout = Literal["tree", "packed", "padded"]

BUILT_IN = {"advantage": ("standardised", "centred", "leave_one_out"), "loss": ("clipped", "cispo")}


class TrainConfig(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    steps: NonNegativeInt = 100
    lr: NonNegativeFloat = 1e-6
    warmup_steps: NonNegativeInt = 5
    schedule: Literal["constant", "linear", "cosine"] = "constant"
    """How the rate falls after the warm-up, towards `final_lr_share` of it at `steps`."""
    final_lr_share: float = Field(default=0.0, ge=0, le=1)
    minibatches: PositiveInt = 1
    """Optimiser updates in one pass over a step's groups."""
    epochs: PositiveInt = 1
    betas: tuple[NonNegativeFloat, NonNegativeFloat] = (0.9, 0.95)
    weight_decay: NonNegativeFloat = 0.0
    max_grad_norm: PositiveFloat = 1.0
    max_staleness: NonNegativeInt = 0
    """How many steps a sampled token may be behind the weights that train on it."""
    ranks: PositiveInt = 1
    """Processes that each hold a shard of the weights, the gradient and the optimiser's state."""
    dtype: Literal["float32", "bfloat16"] | None = None
    """What passes compute in, over float32 weights. None is bfloat16 on a GPU."""
    activation_checkpointing: bool | None = None
    """Computes each layer again in the backward pass, to save memory. None does so on a GPU."""
    lora_rank: PositiveInt | None = None
    """None trains every weight."""
    lora_alpha: PositiveInt = 32
    lora_lr_factor: PositiveFloat = 10.0
    """An adapter learns at this multiple of `lr`, so that one `lr` suits both ways of training."""
    layout: Layout = "tree"
    logit_chunk_tokens: PositiveInt = 1024
    """Sampled tokens whose logits are held at once."""
    micro_batch_tokens: PositiveInt = 8192
    """Tokens in one forward pass, padding included. The gradient does not depend on it."""
    max_logprob_gap: PositiveFloat = 0.2
    """The mean gap between sampler and trainer logprobs that stops the run."""
    weight_transfer: Literal["nccl", "objects"] | None = None
    """None is NCCL where vLLM engines and the ranks have whole GPUs, and else Ray objects."""
    transfer_timeout: PositiveFloat = 600
    checkpoint_every: PositiveInt = 10
    keep_checkpoints: PositiveInt | None = 2
    gpus: NonNegativeFloat | None = None
    """For each rank. None takes a GPU where the cluster has any."""
    threads: PositiveInt | None = None
    """CPU threads for each rank. None shares out half of the node's cores."""


class AlgorithmConfig(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    advantage: str = "standardised"
    """A built-in name, or `module:function` from a group's rewards to its advantages."""
    loss: str = "clipped"
    """A built-in name, or `module:function` from Tokens and this config to each token's loss."""
    ratio: Literal["token", "sequence"] = "token"
    average: Literal["tokens", "episodes", "constant"] = "tokens"
    constant_length: PositiveInt = 1024
    """With `average=constant`, what each episode's summed loss is divided by."""
    clip_low: float = Field(default=0.2, ge=0, le=1)
    clip_high: NonNegativeFloat = 0.2
    advantage_eps: PositiveFloat = 1e-6
    importance_cap: PositiveFloat | None = None
    """Truncated importance sampling. None takes ratios to the sampler's logprobs instead."""
    kl_coef: NonNegativeFloat = 0.0
    overlong_limit: PositiveInt | None = None
    """Sampled tokens at which an episode's reward has fallen by 1. None shapes nothing."""
    overlong_buffer: PositiveInt = 4096
    """How many tokens before the limit the fall begins."""
    dynamic_sampling: bool = False
    """Replaces groups whose rewards are all equal."""
    max_resamples: NonNegativeInt = 10
    """The cap on those replacements for one step, in batches' worth of groups."""

    @field_validator("advantage", "loss")
    @classmethod
    def _names_a_function(cls, name: str, field: ValidationInfo) -> str:
        known = BUILT_IN[str(field.field_name)]
        if name not in known and ":" not in name:
            raise ValueError(f"choose from {', '.join(known)}, or write module:function")
        return name

    @model_validator(mode="after")
    def _buffer_fits(self) -> Self:
        if self.overlong_limit and self.overlong_buffer > self.overlong_limit:
            raise ValueError(
                f"overlong_buffer={self.overlong_buffer} is longer than "
                f"overlong_limit={self.overlong_limit}"
            )
        return self


class WarmStartConfig(BaseModel):
    """Supervised steps on a teacher's conversations, before the first GRPO step."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    teacher: str
    """`module:function`. It takes a count and a random.Random, and returns Demonstrations."""
    steps: NonNegativeInt = 500
    batch_size: PositiveInt = 32
    lr: PositiveFloat = 2e-3
