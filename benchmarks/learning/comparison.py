"""Finds each method's best rate, and what it spends at that rate to reach a held-out success."""

import asyncio
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any, Literal, NamedTuple

from benchmarks.learning.in_process import training

SEEDS = (0, 1, 2)
GOAL = 0.8
EVAL_EVERY = 2


class Cost(NamedTuple):
    spent: float
    missed: bool
    """The run ended before the goal, so it would have needed more."""

    def __str__(self) -> str:
        return f"{'over ' * self.missed}{self.spent:g}"


def rank(costs: Sequence[Cost]) -> tuple[int, float]:
    """A rate is better if more seeds reach the goal, and then if they spend less."""
    return len(SEEDS) - sum(not cost.missed for cost in costs), sum(cost.spent for cost in costs)


@dataclass(frozen=True)
class Method:
    overrides: Sequence[str]
    """`{teacher}` stands for the model that the comparison's `teacher` run ended with."""
    rates: Sequence[float]
    """The likeliest comes first, so that the others can be given up sooner."""


@dataclass(frozen=True)
class Comparison:
    methods: Mapping[str, Method]
    """The first is the baseline."""
    cost: Literal["episodes", "tokens"]
    target: float
    """How many times the baseline's cost the last method should save."""
    most_steps: int
    worth_evaluating: float = 0.65
    """No evaluation is spent while the mean reward of the latest steps' batches is below this."""
    overrides: Sequence[str] = ()
    teacher: tuple[str, float] | None = None
    """The method and rate whose runs go on to the last step, to be teachers."""

    def tried_rates(self, folder: Path, name: str) -> dict[float, list[Cost]]:
        """Each rate's cost by seed. A rate is given up once it has spent more than the best."""
        tried: dict[float, list[Cost]] = {}
        for rate in self.methods[name].rates:
            _, left = min(map(rank, tried.values()), default=(0, math.inf))
            costs = tried[rate] = []
            while len(costs) < len(SEEDS) and left > 0:
                run = self._run(folder, name, rate, SEEDS[len(costs)], left)
                costs.append(Cost(run[self.cost] or run["spent"], not run[self.cost]))
                left -= costs[-1].spent
        return tried

    def _run(self, folder: Path, name: str, rate: float, seed: int, limit: float = math.inf) -> Any:
        path = folder / f"{name}-{rate:g}-{seed}.json"
        if not path.exists():
            if "{teacher}" in str(self.methods[name].overrides) and self.teacher:
                self._run(folder, *self.teacher, seed)
            path.write_text(json.dumps(asyncio.run(self._train(folder, name, rate, seed, limit))))
        return json.loads(path.read_text())

    async def _train(
        self, folder: Path, name: str, rate: float, seed: int, limit: float
    ) -> dict[str, Any]:
        teacher, makes_teacher = folder / f"teacher-{seed}", (name, rate) == self.teacher
        own = [each.format(teacher=teacher) for each in self.methods[name].overrides]
        overrides = [*self.overrides, *own, f"train.lr={rate}", f"run.seed={seed}"]
        rewards, success, cost = [], {}, None
        async with training(overrides, folder / f"start-{seed}") as run:
            for step in range(1, self.most_steps + 1):
                rewards.append(await run.step())
                is_promising = fmean(rewards[-EVAL_EVERY:]) >= self.worth_evaluating
                if (
                    step % EVAL_EVERY == 0 and is_promising and not cost
                ) or step == self.most_steps:
                    success[step] = await run.held_out_success()
                    if success[step] >= GOAL:
                        cost = cost or getattr(run, self.cost)
                if (cost or getattr(run, self.cost) >= limit) and not makes_teacher:
                    break
            if makes_teacher:
                run.save(teacher)
        spent = getattr(run, self.cost)
        return {self.cost: cost, "spent": spent, "success": success, "rewards": rewards}
