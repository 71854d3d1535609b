"""Calls a user's reward function as TRL or verl would, going by its signature."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from environments.data.prompts import structured
from environments.data.rows import column_name
from environments.data.text_files import InputError
from environments.episode.reward_parts import finite
from environments.loading import LoadError, load_function
from environments.messages import Message
from environments.rewards.attempt import Attempt
from environments.rewards.config import RewardConfig
from environments.thoughts import thought_of

_FROM_TRL = (
    *("prompts", "completions", "completion_ids", "completions_ids"),
    *("trainer_state", "log_extra", "log_metric", "ctx"),
)
_FROM_VERL = (
    *("data_source", "solution_str", "ground_truth", "extra_info", "ctx"),
    *("data_sources", "solution_strs", "ground_truths", "extra_infos"),  # Its batch manager's.
)
_NOT_PASSED_ON = ("prompt", "completion", "completion_ids")
"""Columns that TRL keeps from a function's `**kwargs`."""


class RewardFunction:
    def __init__(self, name: str, config: RewardConfig, base: Path | None = None) -> None:
        self._name, self._config = name, config
        try:
            self._function = load_function(config.source, base)
        except LoadError as error:
            raise InputError(f"reward.{name}: {error}") from None
        parameters = inspect.signature(self._function).parameters.values()
        named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        self._named = [p.name for p in named]
        self._takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._is_verl = bool({"solution_str", "solution_strs"} & {*self._named})
        self._required = [
            p.name
            for p in named
            if p.default is p.empty and p.name not in config.arguments
            if p.name not in (_FROM_VERL if self._is_verl else _FROM_TRL)
        ]
        self.needs_answer = self._is_verl and any(
            p.name.startswith("ground_truth") and p.default is p.empty for p in named
        )
        self._check_signature()

    def check_columns(self, headers: Collection[str]) -> None:
        known = set(map(column_name, headers))
        if lacking := [name for name in self._required if column_name(name) not in known]:
            raise InputError(
                f"{self._config.source} takes `{lacking[0]}`, and the columns are "
                f"{', '.join(headers):.300}. Rename one, or set "
                f"reward.{self._name}.arguments.{lacking[0]}"
            )

    async def __call__(self, attempts: Sequence[Attempt]) -> list[float | None]:
        """None is TRL's way to say that a reward does not apply to a task."""
        if self._is_verl:
            return [await self._as_verl(attempt) for attempt in attempts]
        try:
            values = await self._call(self._trl_arguments(attempts))
        except (TypeError, AttributeError) as error:
            if "string indices" in str(error) or "'str' object has no attribute 'get'" in str(
                error
            ):
                hint = f"reward.{self._name}.conversational=true gives it lists of messages"
                raise TypeError(f"{error}. Setting {hint}") from error
            raise
        values = values.tolist() if hasattr(values, "tolist") else values
        if not isinstance(values, list | tuple) or len(values) != len(attempts):
            raise ValueError(
                f"{self._name} must return a list with a number for each of its "
                f"{len(attempts)} completions, not {values!r:.100}"
            )
        return [None if v is None else finite(v, f"{self._name} returned") for v in values]

    def _check_signature(self) -> None:
        source, config = self._config.source, self._config
        takes_all = self._takes_any and not self._named
        if not (self._is_verl or takes_all or {"completions", "completion_ids"} & {*self._named}):
            raise InputError(
                f"{source} takes ({', '.join(self._named)}). A reward function takes "
                "(completions, **kwargs) as in TRL, or (data_source, solution_str, ground_truth, "
                "extra_info) as in verl"
            )
        if unknown := [key for key in config.arguments if not self._takes(key)]:
            raise InputError(f"reward.{self._name}.arguments: {source} takes no {unknown[0]}")
        if config.per_group and (self._is_verl or "ctx" in self._named):
            raise InputError(
                f"reward.{self._name}.per_group needs TRL's signature, and has no sandbox for ctx"
            )

    async def _as_verl(self, attempt: Attempt) -> float:
        task = attempt.task
        truth = task.ground_truth
        if truth is None and task.answers:
            truth = task.answers[0] if len(task.answers) == 1 else list(task.answers)
        arguments = {
            "data_source": self._column(attempt, "data_source"),
            "solution_str": attempt.reply,
            "ground_truth": truth,
            "extra_info": structured(self._column(attempt, "extra_info")) or {},
        }
        if is_batch := "solution_strs" in self._named:
            arguments = {f"{name}s": [value] for name, value in arguments.items()}
        arguments |= {name: self._column(attempt, name) for name in self._required}
        value = await self._call(arguments | self._context(attempt))
        if is_batch:
            (value,) = value
        if isinstance(value, Mapping):
            if "score" not in value:
                raise ValueError(f"{self._name} returned a mapping without `score`: {value!r:.100}")
            attempt.info.update({key: inner for key, inner in value.items() if key != "score"})
            value = value["score"]
        return finite(value, f"{self._name} returned")

    def _trl_arguments(self, attempts: Sequence[Attempt]) -> dict[str, Any]:
        first = attempts[0]
        as_text = self._config.conversational
        as_text = isinstance(first.task.prompt, str) if as_text is None else not as_text
        ids = [attempt.token_ids for attempt in attempts]
        if first.token_ids is None and {"completion_ids", "completions_ids"} & {*self._named}:
            raise ValueError(f"{self._name} takes token ids, and this model gave only text")

        def log_extra(column: str, values: Sequence[Any]) -> None:
            for attempt, value in zip(attempts, values, strict=True):
                attempt.info[column] = value

        columns = {header for header in first.task.columns if header not in _NOT_PASSED_ON}
        columns |= {name for name in self._named if self._column(first, name) is not None}
        columns |= {*self._required}
        return {
            **{name: [self._column(first, name)] * len(attempts) for name in columns},
            "prompts": [a.prompt[-1]["content"] if as_text else a.prompt for a in attempts],
            "completions": [a.reply if as_text else _as_in_trl(a.completion) for a in attempts],
            "completion_ids": ids,
            **({"completions_ids": ids} if "completions_ids" in self._named else {}),
            "trainer_state": SimpleNamespace(global_step=first.policy_version),
            "log_extra": log_extra,
            "log_metric": lambda name, value: log_extra(name, [value] * len(attempts)),
            **self._context(first),
        }

    def _context(self, attempt: Attempt) -> dict[str, Any]:
        return {"ctx": attempt.ctx} if "ctx" in self._named else {}

    def _column(self, attempt: Attempt, name: str) -> Any:
        columns = attempt.task.columns
        alike = (header for header in columns if column_name(header) == column_name(name))
        value = columns.get(name if name in columns else next(alike, name))
        return None if isinstance(value, float) and math.isnan(value) else value

    def _takes(self, name: str) -> bool:
        return self._takes_any or name in self._named

    async def _call(self, offered: Mapping[str, Any]) -> Any:
        function: Callable[..., Any] = self._function
        arguments = {**offered, **self._config.arguments}
        value = function(**{name: v for name, v in arguments.items() if self._takes(name)})
        return await value if inspect.isawaitable(value) else value


def _as_in_trl(completion: list[Message]) -> list[Message]:
    """Some of TRL's functions look for a thought in the content, and some beside it."""
    thoughts = [thought_of(m) if m.get("role") == "assistant" else None for m in completion]
    return [
        message | {"reasoning_content": thought} if thought else message
        for message, thought in zip(completion, thoughts, strict=True)
    ]
