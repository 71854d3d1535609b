"""A run's whole config, typed. Unknown keys and impossible values are refused by name."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveInt,
    ValidationError,
    model_validator,
)

from actors.config import ClusterConfig, EngineConfig, RunApiConfig
from environments.data.config_errors import explain
from environments.rewards.config import Rewards
from environments.scheduling.config import ProcessConfig, RolloutConfig
from rollout.errors import ConfigError
from sandboxes.config import SandboxConfig
from train.config import AlgorithmConfig, TrainConfig, WarmStartConfig


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)


class RunConfig(_Section):
    dir: str | None = None
    """The run folder, or an fsspec URL. None makes a new one under ~/rollout-runs."""
    seed: int = Field(default=0, ge=0, lt=2**31)
    """Fixes the order of tasks and the warm start. Samples also depend on timing."""
    requirements: list[str] | str | None = None
    """Packages for the environments, as pip's requirements or `.txt` files of them."""


class EvalConfig(_Section):
    temperature: NonNegativeFloat | None = None
    """0 takes the likeliest token. None takes `env.agent_temperature`."""
    top_p: float | None = Field(default=None, gt=0, le=1)
    """Samples among the likeliest tokens that together have this probability."""
    top_k: PositiveInt | None = None
    """Samples among this many of the likeliest tokens."""
    keep_best: bool = False
    """Takes a checkpoint at each new best evaluation, and spares it from `keep_checkpoints`."""
    best_metric: str = "eval/success"
    """What `keep_best` goes by. Higher is better."""

    @property
    def sampling(self) -> dict[str, Any]:
        """Those of its sampling settings that are set."""
        return self.model_dump(include={"temperature", "top_p", "top_k"}, exclude_none=True)


class SftConfig(_Section):
    data: str | None = None
    """The conversations of `rollout sft`: a file, a hub name, or a `process` run's folder."""
    split: str = "train"
    """The split of a hub data set."""
    subset: str | None = None
    """The subset of a hub data set."""
    eval_data: str | None = None
    """Conversations for the held-out loss. None holds out `eval_share` of `data`."""
    eval_split: str = "test"
    """The split of `eval_data`, if that is a hub data set."""
    eval_share: float = Field(default=0.05, ge=0, lt=1)
    """The share of the prompts to hold out, up to 256, each with all of its conversations."""
    batch_size: PositiveInt = 32
    """Conversations in a step."""
    epochs: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    """Passes over the data. None takes `train.steps`, or one pass if that is 0."""
    skip_unusable: bool = False
    """Lists and leaves out conversations that cannot be trained on, instead of stopping."""


class ScratchConfig(_Section):
    """A model made on the spot, with a tokenizer trained on the teacher's text."""

    vocab_size: int = Field(default=512, ge=300)
    """Tokens of the tokenizer."""
    architecture: dict[str, Any]
    """A transformers config: `model_type` and its arguments."""


class ModelConfig(_Section):
    name: str | None = None
    """A Hugging Face name, a model's folder, or a run folder for its newest checkpoint."""
    scratch: ScratchConfig | None = None
    """Makes a model on the spot, in place of `name`."""
    chat_template: str | None = None
    """In place of the tokenizer's own: `chatml-tools`, Jinja text, or a file with it."""
    template_kwargs: dict[str, Any] = Field(default_factory=dict)
    """Variables for the chat template, such as `enable_thinking`."""
    warm_start: WarmStartConfig | None = None
    """Supervised steps on a teacher's conversations, before the first GRPO step."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.name is not None and self.scratch is not None:
            raise ValueError(
                f"this model is made from scratch, so it cannot be named {self.name!r}. "
                f"To train that one, write model=pretrained model.name={self.name}"
            )
        if self.name is None and self.scratch is None:
            raise ValueError("set model.name to a Hugging Face name or a folder")
        if self.scratch and not (self.warm_start and self.chat_template):
            raise ValueError("a model made from scratch needs a warm_start and a chat_template")
        return self


class MixedEnvConfig(BaseModel):
    model_config = ConfigDict(extra="allow")

    source: str
    """Like `env.source`. Further keys beside it are that environment's own fields."""
    weight: float = Field(default=1.0, ge=0, allow_inf_nan=False)
    """Environments take turns in proportion to their weights. At 0, one is only evaluated on."""


class EnvConfig(BaseModel):
    """Its further keys are fields of the environment's own config class, which checks them."""

    model_config = ConfigDict(extra="allow")

    source: str | None = None
    """A data file or hub name; or `file.py` or `a.module`, with `:Class` if it has several."""
    mix: dict[str, MixedEnvConfig] | None = None
    """Several environments by name, in place of `source`."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if bool(self.source) == bool(self.mix):
            raise ValueError("give either env.source, or env=mix and env.mix.NAME.source for each")
        if self.mix and not any(entry.weight for entry in self.mix.values()):
            weights = ", ".join(f"env.mix.{name}.weight=0" for name in self.mix)
            raise ValueError(f"{weights} leaves nothing to draw from. Raise one weight")
        return self


class TrackingConfig(_Section):
    project: str | None = None
    """The wandb project. None keeps wandb off."""
    entity: str | None = None
    """The wandb team or user. None takes your default one."""
    name: str | None = None
    """The run's name in wandb. None takes the run folder's."""
    mode: Literal["online", "offline"] | None = None
    """None follows WANDB_MODE."""
    tensorboard: bool = False
    """Writes TensorBoard's event files to `tensorboard/` in the run folder."""
    mlflow_experiment: str | None = None
    """The MLflow experiment. None keeps MLflow off."""
    mlflow_uri: str | None = None
    """MLflow's tracking URI. None takes MLFLOW_TRACKING_URI, or else a store in the run folder."""


class Config(_Section):
    run: RunConfig = RunConfig()
    model: ModelConfig
    env: EnvConfig
    reward: Rewards = Field(default_factory=dict)
    rollout: RolloutConfig = RolloutConfig()
    eval: EvalConfig = EvalConfig()
    train: TrainConfig = TrainConfig()
    algorithm: AlgorithmConfig = AlgorithmConfig()
    engine: EngineConfig = EngineConfig()
    sandbox: SandboxConfig = Field(default_factory=SandboxConfig)
    cluster: ClusterConfig = ClusterConfig()
    tracking: TrackingConfig = TrackingConfig()
    process: ProcessConfig = ProcessConfig()
    sft: SftConfig = SftConfig()
    run_api: RunApiConfig = RunApiConfig()


def default_values() -> dict[str, Any]:
    """The typed defaults, which Hydra's groups and overrides are laid over."""
    defaults = {
        name: field.get_default(call_default_factory=True)
        for name, field in Config.model_fields.items()
        if not field.is_required()
    }
    return {name: value and _with_unset(value) for name, value in defaults.items()}


def _with_unset(section: BaseModel) -> dict[str, Any]:
    """Or else every size would seem to be the user's own."""
    return section.model_dump(mode="json") | dict.fromkeys(getattr(section, "planned", ()))


def parse_config(values: Mapping[str, Any]) -> Config:
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        raise ConfigError(explain(error, Config)) from None
