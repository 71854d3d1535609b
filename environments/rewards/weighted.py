"""Scores an attempt with several named rewards, and sums them by weight."""

import difflib
import importlib
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path

from environments.data.text_files import InputError
from environments.episode.reward_parts import TOTAL, Parts
from environments.rewards import matching
from environments.rewards.attempt import Attempt, PromptTask
from environments.rewards.config import JUDGE, RewardConfig
from environments.rewards.functions import RewardFunction
from environments.rewards.judge import Judge

Reward = Callable[[Sequence[Attempt]], Awaitable[list[float | None]]]

MATCHERS = {"exact": matching.exact, "contains": matching.contains, "math": matching.math}
CHECK = "check"
BUILT_IN = (*MATCHERS, CHECK, JUDGE)


class WeightedRewards:
    def __init__(self, configs: Mapping[str, RewardConfig], base: Path | None = None) -> None:
        self._configs = configs
        self._rewards = {name: _load(name, config, base) for name, config in configs.items()}
        self._single = [name for name, config in configs.items() if not config.per_group]
        self._of_group = [name for name in configs if name not in self._single]
        if not any(config.weight for config in configs.values()):
            raise InputError("every reward has a weight of 0, so nothing could be learned")

    def __str__(self) -> str:
        weights = ((name, config.weight) for name, config in self._configs.items())
        return " + ".join(name if weight == 1 else f"{weight:g} {name}" for name, weight in weights)

    @property
    def success_part(self) -> str | None:
        """The first reward decides success, so that a bonus or a penalty does not."""
        return next(iter(self._single), None)

    @property
    def needs_answer(self) -> str | None:
        """The name of a reward that needs the row's answer, if there is one."""
        return next(
            (
                name
                for name, reward in self._rewards.items()
                if self._configs[name].source in MATCHERS or getattr(reward, "needs_answer", False)
            ),
            None,
        )

    def check_columns(self, headers: Collection[str]) -> None:
        for reward in self._rewards.values():
            if isinstance(reward, RewardFunction):
                reward.check_columns(headers)

    def check_task(self, task: PromptTask, refuse: Callable[[str], None]) -> None:
        for name, config in self._configs.items():
            if config.source in MATCHERS and not task.answers:
                refuse(f"reward={name} needs an answer, as text or a number, and this row has none")
            if config.source == CHECK and not task.check:
                refuse(f"reward={name} needs a command in the column check, and this row has none")

    async def score(self, attempt: Attempt) -> Parts:
        """Returns each part unweighted, and their weighted sum."""
        (parts,) = await self._parts(self._single, [attempt])
        if self._single and not parts:
            raise ValueError(f"{', '.join(self._single)} gave None, so the episode has no reward")
        return parts | {TOTAL: self._sum(parts)}

    async def score_group(
        self, attempts: Sequence[Attempt], so_far: Sequence[float]
    ) -> list[Parts]:
        scored = zip(await self._parts(self._of_group, attempts), so_far, strict=True)
        return [parts | {TOTAL: reward + self._sum(parts)} for parts, reward in scored]

    async def _parts(self, names: Sequence[str], attempts: Sequence[Attempt]) -> list[Parts]:
        parts: list[Parts] = [{} for _ in attempts]
        for name in names:
            for own, value in zip(parts, await self._rewards[name](attempts), strict=True):
                if value is not None:
                    own[name] = value
        return parts

    def _sum(self, parts: Parts) -> float:
        return sum(self._configs[name].weight * value for name, value in parts.items())


def _load(name: str, config: RewardConfig, base: Path | None) -> Reward:
    source = config.source
    if source == "math":
        importlib.import_module("math_verify")  # Once here, and not in each worker.
    if source in MATCHERS:
        return partial(_match, MATCHERS[source])
    if source == CHECK:
        return _check
    if source == JUDGE:
        return Judge(name, config)
    if ":" in source:
        return RewardFunction(name, config, base)
    close = difflib.get_close_matches(source, BUILT_IN, 1)
    choices = f"Choose from {', '.join(BUILT_IN)}, or write FILE.py:FUNCTION"
    advice = f"Did you mean {close[0]}?" if close else choices
    raise InputError(f"unknown reward {source!r}. {advice}")


async def _match(
    matches: Callable[[str, str], bool], attempts: Sequence[Attempt]
) -> list[float | None]:
    return [float(any(matches(a.reply, answer) for answer in a.task.answers)) for a in attempts]


async def _check(attempts: Sequence[Attempt]) -> list[float | None]:
    (attempt,) = attempts
    assert attempt.task.check and attempt.ctx
    return [attempt.task.check.run(attempt.ctx, attempt.info)]
