"""The `rollout` and `process` sections of a run's config."""

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveFloat, PositiveInt


class RolloutConfig(BaseModel):
    model_config = ConfigDict(extra="forbid")

    group_size: PositiveInt = 8
    """Episodes of one task, whose rewards are compared."""
    groups_per_step: PositiveInt = 16
    """Groups in a batch."""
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
