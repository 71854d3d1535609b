"""The base of environments whose items are a list of named tasks, such as a data set's rows.

The list is read on first use, not in `setup`. Only the process that draws items needs the files,
and the replicas that score them may be on nodes that have none.
"""

import difflib
import hashlib
import logging
import re
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from statistics import fmean
from typing import Annotated, Any

from pydantic import BeforeValidator, NonNegativeInt

from environments.evaluation import Sample
from environments.hermes_base_env import HermesAgentBaseEnv, HermesAgentEnvConfig
from environments.rows import Row, read_rows
from environments.text_files import InputError

logger = logging.getLogger(__name__)

NO_CATEGORY = "unknown"


def split_list(value: Any) -> Any:
    """Lets a setting's list be typed as `a,b`, as `a; b`, or as its only member."""
    if value is None:
        return None
    parts = value if isinstance(value, list | tuple) else re.split(r"[,;\n]", str(value))
    return [text for part in parts if (text := str(part).strip())]


Names = Annotated[list[str] | str | None, BeforeValidator(split_list)]


class TaskListConfig(HermesAgentEnvConfig):
    dataset_subset: str | None = None
    """Which of a hub data set's configurations to load."""
    task_filter: Names = None
    """The names of the only tasks to play."""
    skip_tasks: Names = None
    eval_size: NonNegativeInt | None = None
    """How many tasks are kept out of training, for evaluation. None evaluates on all of them."""
    shuffle: bool = False
    """Draws training tasks in a new order on each pass."""


class TaskListEnv(HermesAgentBaseEnv):
    """Its items have a `name` and a `category`."""

    env_config_cls = TaskListConfig
    order_settings = ("eval_size",)  # Held-out tasks are taken out of the training items.

    @abstractmethod
    def read_item(self, name: str, row: Row) -> Any:
        """Checks a row and makes its item, which must carry all that the reward needs."""

    def load_rows(self) -> list[Row]:
        config = self.config
        if not config.dataset_name:
            raise InputError("set dataset_name to a file of tasks or to a data set on the hub")
        return read_rows(config.dataset_name, config.dataset_split, config.dataset_subset)

    def within_reward_timeout(self, row: Row, seconds: float) -> float:
        """A test that hangs must run out of time, and be scored, before the reward does."""
        if seconds >= self.config.reward_timeout:
            row.refuse(f"its test may take {seconds:g} s. Set reward_timeout well above that")
        return seconds

    @cached_property
    def items(self) -> list[Any]:
        rows = _by_name(self.load_rows())
        only, skipped = self.config.task_filter, self.config.skip_tasks or ()
        if only is not None and (problem := _unknown(only or [""], rows)):
            raise InputError(f"task_filter: {self.config.dataset_name} has {problem}")
        if problem := _unknown(skipped, rows):
            logger.warning("skip_tasks: %s has %s", self.config.dataset_name, problem)
        names = [name for name in rows if (only is None or name in only) and name not in skipped]
        if not names:
            raise InputError("skip_tasks leaves no task to play")
        return [self.read_item(name, rows[name]) for name in names]

    async def get_next_item(self) -> Any:
        return next(self._training_items)

    async def eval_items(self) -> Sequence[Any]:
        if self.config.eval_size is None:
            return self.items
        return [item for item in self.items if item.name in self._held_out]

    def item_labels(self, item: Any) -> dict[str, Any]:
        return {"task_name": item.name, "category": item.category or NO_CATEGORY}

    def eval_summary(self, samples: Sequence[Sample]) -> dict[str, float]:
        rates = task_means(samples, "passed")
        metrics = {
            "eval/pass_rate": fmean(rates),
            "eval/passed_tasks": sum(rates),
            "eval/total_tasks": len(rates),
        }
        categories = grouped(samples, "category")
        if set(categories) != {NO_CATEGORY}:
            for category, members in categories.items():
                metrics[f"eval/pass_rate_{category}"] = fmean(task_means(members, "passed"))
        return metrics

    @cached_property
    def _held_out(self) -> set[str]:
        """Chosen by name alone, so that neither the seed nor the rows' order changes them."""
        size = self.config.eval_size or 0
        if size > len(self.items):
            raise InputError(f"eval_size is {size}, but there are {len(self.items)} tasks")
        names = (item.name for item in self.items)
        return set(sorted(names, key=lambda name: hashlib.sha256(name.encode()).digest())[:size])

    @cached_property
    def _training_items(self) -> Iterator[Any]:
        items = [item for item in self.items if item.name not in self._held_out]
        if not items:
            raise InputError(f"eval_size={self.config.eval_size} leaves no task to train on")
        if self.config.eval_size is None:
            logger.warning("No task is held out for evaluation. To hold some out, set eval_size.")
        return self._passes(items)

    def _passes(self, items: list[Any]) -> Iterator[Any]:
        while True:
            yield from self.rng.sample(items, len(items)) if self.config.shuffle else items


def grouped(samples: Sequence[Sample], label: str) -> dict[str, list[Sample]]:
    """By a label's value, spelled to fit a metric's name."""
    groups = defaultdict(list)
    for sample in samples:
        groups[re.sub(r"\W+", "_", sample[label]).lower()].append(sample)
    return dict(sorted(groups.items()))


def task_means(samples: Sequence[Sample], field: str) -> list[float]:
    """One for each task, so that each weighs the same however many of its attempts were lost."""
    values = defaultdict(list)
    for sample in samples:
        values[sample["task_name"]].append(sample[field])
    return [fmean(attempts) for attempts in values.values()]


def _by_name(rows: list[Row]) -> dict[str, Row]:
    named: dict[str, Row] = {}
    for number, row in enumerate(rows, 1):
        name = row.word("task_name", "task_id", "name", "id") or f"row-{number}"
        if name in named:
            row.refuse(f"the name {name!r} is taken, by {named[name].where}")
        named[name] = row
    return named


def _unknown(names: Sequence[str], known: Collection[str]) -> str | None:
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(name, known) or list(known)[:3]
            return f"no task named {name!r}. It has {', '.join(close)}, among {len(known)}"
    return None
