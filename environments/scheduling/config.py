"""The `rollout` and `process` sections of a run's config."""

from typing import Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)


class CurriculumConfig(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    enabled: bool = False
    """Mostly skips tasks whose latest groups had equal rewards."""
    half_life: PositiveFloat = 3
    """A task's chance to be run halves with each so many episodes in a row from such groups."""
    least_chance: float = Field(default=0.05, ge=0.001, le=1)
    """It never falls below this, so that every task is tried again."""

    @model_validator(mode="after")
    def _is_on_if_tuned(self) -> Self:
        for key, value in self:
            if not self.enabled and value != type(self).model_fields[key].default:
                raise ValueError(f"{key} has no effect without rollout.curriculum.enabled=true")
        return self


class RolloutConfig(BaseModel):
    model_config = ConfigDict(extra="forbid")

    group_size: PositiveInt = 8
    """Episodes of one task, whose rewards are compared."""
    groups_per_step: PositiveInt = 16
    """Groups in a batch."""
    curriculum: CurriculumConfig = CurriculumConfig()
    """Which of the drawn tasks a training run spends its episodes on."""
    first_episodes: int | None = Field(default=None, ge=2)
    """A group starts with so many, and grows to `group_size` unless their rewards are equal."""
    fork_turns: list[PositiveInt] | None = None
    """Turns after which each training episode forks into branches, which share what came before."""
    fork_width: int = Field(default=2, ge=2)
    """Branches at each fork. `group_size` counts the last ones."""
    stragglers: Literal["wait", "carry"] = "wait"
    """With `carry`, a step does not wait for a slow episode, which is trained when it ends."""
    max_episodes: PositiveInt = 256
    """Episodes in flight at once."""
    episode_timeout: PositiveFloat = 7200
    """Seconds after which an episode is lost. One whose policy spends half of them is scored."""
    retries: NonNegativeInt = 1
    """Retries for an episode that was lost to an infrastructure failure."""
    retries_after_death: NonNegativeInt = 8
    """Retries for an episode that was lost because an actor died. They are counted separately."""
    snapshot_turns: PositiveInt | None = 5
    """Turns between an episode's snapshots, from which it resumes. None saves none."""
    snapshot_time_share: float = Field(default=0.02, gt=0, le=1)
    """Snapshots come less often where they would take more than this share of an episode's time."""
    snapshot_mb: PositiveInt = 256
    """A sandbox whose own files are larger is not saved."""
    max_lost_share: float = Field(default=0.5, ge=0, lt=1)
    """The run stops if more than this share of the latest batch's worth of episodes is lost."""
    eval_every: PositiveInt = 20
    """Steps between evaluations. The first and the last step always have one."""
    keep_groups: NonNegativeInt | None = None
    """How many of a step's groups the run folder keeps. None keeps all."""

    @property
    def training_settings(self) -> list[str]:
        """Those that are on, of the settings that only `rollout train` acts on."""
        values = {"curriculum.enabled": self.curriculum.enabled}
        values |= {key: getattr(self, key) for key in ("first_episodes", "fork_turns")}
        return [f"rollout.{key}" for key, value in values.items() if value]

    @field_validator("fork_turns", mode="before")
    @classmethod
    def _one_or_many(cls, turns: Any) -> Any:
        return [turns] if isinstance(turns, int) else turns or None

    @model_validator(mode="after")
    def _group_adds_up(self) -> Self:
        size, turns = self.group_size, self.fork_turns or []
        if self.first_episodes and self.first_episodes >= size:
            raise ValueError(
                f"first_episodes={self.first_episodes} must be below group_size={size}"
            )
        if not turns:
            if self.fork_width != 2:
                raise ValueError("fork_width has no effect without rollout.fork_turns")
            return self
        if self.first_episodes:
            raise ValueError("branches are not independent, so unset first_episodes or fork_turns")
        if turns != sorted(set(turns)):
            raise ValueError(f"fork_turns={turns} must rise")
        leaves = self.fork_width ** len(turns)
        if size % leaves or size == leaves:
            raise ValueError(
                f"these forks make {leaves} episodes of each one, and the first turns need two to "
                f"compare. Set group_size to a multiple of {leaves}, from {2 * leaves}, not {size}"
            )
        return self


class ProcessConfig(BaseModel):
    model_config = ConfigDict(extra="forbid")

    groups: PositiveInt | None = None
    """How many to write, unless the items run out. None takes `env.total_steps`."""
    min_reward: float | None = None
    """The least reward that goes into sft.jsonl. None takes `env.success_reward`."""
    keep_truncated: bool = False
    """Also exports episodes that ran into a limit."""
    best_per_group: PositiveInt | None = None
    """Exports at most this many of a group, the best first. None exports all."""
