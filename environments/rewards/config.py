"""A run's `reward` setting: rewards by name, each with a weight."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    field_validator,
    model_validator,
)

from environments.data.text_files import read_text
from environments.episode.reward_parts import RESERVED, TOTAL

JUDGE = "judge"
_OF_A_JUDGE = ("rubric", "base_url", "model", "api_key", "max_score", "concurrency", "retries")
_OF_A_FUNCTION = ("arguments", "per_group", "conversational")


class RewardConfig(BaseModel):
    """For `env=FILE` and hub names. The first reward decides what is a success."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    source: str
    """`exact`, `contains`, `math`, `check`, `judge` or `file.py:function`. It defaults to NAME."""
    weight: float = Field(default=1.0, allow_inf_nan=False)
    """The reward is the weighted sum. At 0, this part is only logged."""
    arguments: dict[str, Any] = Field(default_factory=dict)
    """Further keyword arguments of a function."""
    per_group: bool = False
    """Gives a function with TRL's signature a whole group at once. Evaluation leaves it out."""
    conversational: bool | None = None
    """Whether TRL's `prompts` and `completions` are lists of messages. None follows the data."""
    rubric: str | None = None
    """What a judge scores by: the text, or a .txt or .md file with it."""
    base_url: str | None = None
    """The judge's OpenAI-compatible server."""
    model: str | None = None
    """That server's name for the judging model."""
    api_key: SecretStr | None = None
    """None takes OPENAI_API_KEY on the node that scores."""
    max_score: PositiveFloat = 10
    """The judge scores from 0 to this, which is a reward of 1."""
    concurrency: PositiveInt = 16
    """Requests to the judge at once, from each node."""
    retries: NonNegativeInt = 3
    """Retries after a failed request, or a verdict without a score."""

    @field_validator("rubric")
    @classmethod
    def _read_rubric(cls, rubric: str | None) -> str | None:
        is_file = rubric and "\n" not in rubric and rubric.lower().endswith((".txt", ".md"))
        return read_text(Path(str(rubric)), "the rubric").strip() if is_file else rubric

    @model_validator(mode="after")
    def _fits_its_source(self) -> Self:
        foreign = _OF_A_JUDGE * (self.source != JUDGE) + _OF_A_FUNCTION * (":" not in self.source)
        for key in foreign:
            if getattr(self, key) != type(self).model_fields[key].get_default(
                call_default_factory=True
            ):
                raise ValueError(f"{self.source} takes no {key}")
        lacking = [key for key in ("rubric", "base_url", "model") if not getattr(self, key)]
        if self.source == JUDGE and lacking:
            raise ValueError(f"a judge needs its {' and '.join(lacking)}")
        return self


def name_of(source: str) -> str:
    return source.rpartition(":")[2]


def spelled_out(value: Any) -> Any:
    """Expands `a,b`, `{a:1,b:0.1}`, a list of sources, or a mapping to weights or settings."""
    if value is None:
        return {}
    if isinstance(value, str):
        text = value.strip().strip("'\"")
        entries = [entry.strip() for entry in text.strip("{}[]").split(",") if entry.strip()]
        pairs = list(map(_weighted, entries))
    elif isinstance(value, list | tuple):
        pairs = [(str(source), {}) for source in value]
    elif isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        return value
    rewards: dict[str, Any] = {}
    for key, settings in pairs:
        if (name := name_of(str(key))) in rewards:
            raise ValueError(f"two rewards are named {name}. Write reward.NAME.source= for each")
        if name in (TOTAL, RESERVED):  # These two already have a meaning among parts.
            name = f"{name}_fn"
        if not isinstance(settings, RewardConfig):
            own = settings if isinstance(settings, Mapping) else {"weight": settings}
            settings = {"source": key, **({} if settings is None else own)}
        rewards[name] = settings
    return rewards


def _weighted(entry: str) -> tuple[str, Any]:
    source, _, weight = entry.rpartition(":")
    try:
        return source.strip(" '\""), {"weight": float(weight)}
    except ValueError:
        return entry.strip("'\""), {}


Rewards = Annotated[dict[str, RewardConfig], BeforeValidator(spelled_out)]
