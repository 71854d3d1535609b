"""The learner's settings. Free of torch, so that the driver can check them first."""

from typing import Any, ClassVar, Literal, Self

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

from train.teacher_config import TeacherConfig

Layout = Literal["tree", "packed", "padded"]

BUILT_IN = {
    "advantage": ("standardised", "centred", "leave_one_out", "none"),
    "loss": ("clipped", "cispo"),
}
_ALIASES = dict.fromkeys(("standardized", "normalized", "normalised"), "standardised")
_ALIASES["centered"] = "centred"


class Planned(BaseModel):
    """Settings of which the memory plan may choose some. For those, None is the same as unset."""

    planned: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _none_is_unset(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return {
            k: value for k, value in values.items() if value is not None or k not in cls.planned
        }


class TrainConfig(Planned):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    planned = ("micro_batch_tokens",)

    steps: NonNegativeInt = 100
    """The step at which the run ends."""
    lr: NonNegativeFloat = 1e-6
    """AdamW's learning rate."""
    warmup_steps: NonNegativeInt = 5
    """Steps over which the rate rises in a line to `lr`."""
    schedule: Literal["constant", "linear", "cosine"] = "constant"
    """How the rate falls after the warm-up, towards `final_lr_share` of it at `steps`."""
    final_lr_share: float = Field(default=0.0, ge=0, le=1)
    """The share of `lr` that a falling schedule ends at."""
    minibatches: PositiveInt = 1
    """Optimiser updates in one pass over a step's groups."""
    epochs: PositiveInt = 1
    """Passes over a step's groups."""
    betas: tuple[NonNegativeFloat, NonNegativeFloat] = (0.9, 0.95)
    """AdamW's two decay rates."""
    weight_decay: NonNegativeFloat = 0.0
    """AdamW's weight decay."""
    max_grad_norm: PositiveFloat = 1.0
    """The gradient is clipped to this norm."""
    max_staleness: NonNegativeInt = 0
    """How many steps a sampled token may be behind the weights that train on it."""
    ranks: PositiveInt = 1
    """Processes that each hold a shard of the weights, the gradient and the optimiser's state."""
    sequence_parallel: PositiveInt = 1
    """Ranks that share each micro-batch, each holding a part of its tokens. It divides `ranks`."""
    offload_optimizer: bool | None = None
    """Keeps AdamW's state in host memory. None does so where the GPU has no room for it."""
    dtype: Literal["float32", "bfloat16"] | None = None
    """The dtype of the passes, over float32 weights. None is bfloat16 on a GPU."""
    activation_checkpointing: bool | None = None
    """Computes each layer again in the backward pass, to save memory. None does so on a GPU."""
    lora_rank: PositiveInt | None = None
    """The rank of a LoRA adapter. None trains every weight."""
    lora_alpha: PositiveInt = 32
    """The adapter is scaled by this over its rank."""
    lora_lr_factor: PositiveFloat = 10.0
    """An adapter learns at this multiple of `lr`, so that one `lr` suits both ways of training."""
    lora_sync: Literal["adapter", "merged"] | None = None
    """What engines get after a step. None is the adapter alone, where vLLM can serve it."""
    layout: Layout = "tree"
    """How a micro-batch holds its sequences. `tree` computes shared prefixes once."""
    logit_chunk_tokens: PositiveInt = 1024
    """Sampled tokens whose logits are held at once."""
    micro_batch_tokens: PositiveInt = 8192
    """Tokens in one pass, padding included. The gradient is the same. Unset, it falls to fit."""
    replay_routing: bool = False
    """Trains a mixture of experts through the experts that vLLM chose for each token."""
    load_balancing_coef: NonNegativeFloat = 0.0
    """The weight of a mixture's load-balancing loss. The model's own setting is never used."""
    max_logprob_gap: PositiveFloat = 0.2
    """The mean gap between sampler and trainer logprobs that stops the run. 1 ends probes."""
    weight_transfer: Literal["nccl", "objects"] | None = None
    """None is NCCL with vLLM and whole GPUs, else shared memory within a node and Ray objects."""
    transfer_timeout: PositiveFloat = 600
    """Seconds for new weights to reach an engine. A broadcast may be silent for a fifth of it."""
    checkpoint_every: PositiveInt = 10
    """Steps between checkpoints."""
    keep_checkpoints: PositiveInt | None = 2
    """How many of the newest are kept. None keeps all."""
    gpus: NonNegativeFloat | None = None
    """For each rank. None takes a whole GPU where there are enough, or else part of one."""
    threads: PositiveInt | None = None
    """CPU threads for each rank. None shares out the node's cores, or half with staleness."""

    @model_validator(mode="after")
    def _ranks_divide(self) -> Self:
        if self.ranks % self.sequence_parallel:
            raise ValueError(
                f"sequence_parallel={self.sequence_parallel} does not divide ranks={self.ranks}. "
                "Set train.ranks to a multiple of it"
            )
        return self

    @property
    def compute_dtype(self) -> str:
        """Holds once the run has filled in `gpus`."""
        return self.dtype or ("bfloat16" if self.gpus else "float32")


class AlgorithmConfig(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    advantage: str = "standardised"
    """A built-in name, or `module:function` from rewards to advantages. US spellings work too."""
    credit: Literal["episode", "turn"] = "episode"
    """With `turn`, a reply is judged only by the turn rewards from it on, and the final reward."""
    loss: str = "clipped"
    """A built-in name, or `module:function` from Tokens and this config to each token's loss."""
    ratio: Literal["token", "sequence"] = "token"
    """`sequence` takes the geometric mean of the ratios of a sequence's sampled tokens."""
    average: Literal["tokens", "episodes", "constant"] = "tokens"
    """Over all sampled tokens, within each episode first, or by `constant_length`."""
    constant_length: PositiveInt = 1024
    """With `average=constant`, what each episode's summed loss is divided by."""
    clip_low: float = Field(default=0.2, ge=0, le=1)
    """Ratios are clipped at 1 minus this."""
    clip_high: NonNegativeFloat = 0.2
    """Ratios are clipped at 1 plus this."""
    advantage_eps: PositiveFloat = 1e-6
    """Added to a group's standard deviation before rewards are divided by it."""
    importance_cap: PositiveFloat | None = None
    """Truncated importance sampling. None takes ratios to the sampler's logprobs instead."""
    mask_below: float | None = Field(default=None, gt=0, lt=1)
    """No policy loss where the trainer's probability over the sampler's is below this."""
    mask_above: float | None = Field(default=None, gt=1)
    """No policy loss where it is above this."""
    mask_by: Literal["token", "sequence", "geometric"] = "token"
    """What those bound: a token's ratio, its sequence's product, or that one's geometric mean."""
    entropy_coef: NonNegativeFloat | None = None
    """The weight of a bonus for the policy's entropy. 0 only measures it, and None does neither."""
    kl_coef: NonNegativeFloat = 0.0
    """The weight of a KL term against the weights that RL began from."""
    distill_coef: PositiveFloat | None = None
    """The weight of each token's reverse KL to the teacher, which is taken from its advantage."""
    teacher: TeacherConfig | None = None
    """What scores the sampled tokens for `distill_coef`."""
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
        if _ALIASES.get(name) in known:  # One spelling is stored, so a resumed run sees no change.
            return _ALIASES[name]
        if name not in known and ":" not in name:
            raise ValueError(f"choose from {', '.join(known)}, or write module:function")
        return name

    @property
    def masks(self) -> bool:
        return bool(self.mask_below or self.mask_above)

    @model_validator(mode="after")
    def _mask_has_a_bound(self) -> Self:
        if self.mask_by != "token" and not self.masks:
            raise ValueError(f"mask_by={self.mask_by} needs mask_below or mask_above")
        return self

    @property
    def uses_reward(self) -> bool:
        return self.advantage != "none"

    @model_validator(mode="after")
    def _distillation_agrees(self) -> Self:
        if not self.distill_coef and (self.teacher or not self.uses_reward):
            setting = "a teacher" if self.teacher else "advantage=none"
            raise ValueError(f"{setting} needs algorithm=distill, or algorithm.distill_coef")
        if self.distill_coef and self.ratio == "sequence":
            raise ValueError(
                "ratio=sequence gives a sequence's tokens one gradient, and distillation gives "
                "each its own. Set algorithm.ratio=token"
            )
        for key in ("dynamic_sampling", "overlong_limit"):
            if getattr(self, key) and not self.uses_reward:
                raise ValueError(
                    f"{key} acts on rewards, which advantage=none does not use. "
                    "Unset it, or set algorithm.advantage=standardised"
                )
        return self

    @property
    def against_turns(self) -> str | None:
        """The setting, if any, that has no meaning where each turn has its own advantage."""
        if ":" in self.advantage:
            return f"algorithm.advantage={self.advantage}, for whole episodes, cannot be used"
        if self.ratio == "sequence":
            return "algorithm.ratio=sequence, which gives a sequence one gradient, cannot be used"
        return None

    @model_validator(mode="after")
    def _credit_agrees(self) -> Self:
        if self.credit == "turn" and not self.uses_reward:
            raise ValueError("credit=turn acts on rewards, which advantage=none does not use")
        if self.credit == "turn" and self.against_turns:
            raise ValueError(f"credit=turn gives each turn an advantage, so {self.against_turns}")
        return self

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
    """A data file, a `process` run, or `module:function` from (count, Random) to Demonstrations."""
    steps: NonNegativeInt = 500
    """Optimiser updates. With 0 there is no warm start."""
    batch_size: PositiveInt = 32
    """Conversations in each."""
    lr: PositiveFloat = 2e-3
    """The peak rate. It rises for a tenth of the steps, then falls to 0."""
