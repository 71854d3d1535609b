"""The base of environments whose items are a list of named tasks, such as a data set's rows.

The list is read on first use, not in `setup`. Only the process that draws items needs the files,
and the replicas that score them may be on nodes that have none.
"""

import copy
import difflib
import logging
import re
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from statistics import fmean
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, NonNegativeInt, field_validator

from environments.data.rows import SUFFIXES, Row, read_rows
from environments.data.splits import Split, digest_of, split_by_content, split_by_name
from environments.data.text_files import InputError
from environments.evaluation import Sample
from environments.hermes_base_env import HermesAgentBaseEnv, HermesAgentEnvConfig

logger = logging.getLogger(__name__)

NO_CATEGORY = "unknown"
NAME_COLUMNS = ("task_name", "task_id", "name", "id")
UNNAMED_SET = "eval"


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
    """The names of the only tasks to run."""
    skip_tasks: Names = None
    """The names of tasks to leave out."""
    eval_size: NonNegativeInt | None = None
    """How many tasks are kept out of training, for evaluation. None evaluates on all of them."""
    eval_dataset: str | dict[str, str] | None = None
    """Another file or hub data set to evaluate on, or several by name."""
    eval_split: str | None = None
    """The split to evaluate on: of `eval_dataset`, or else of the training data set."""
    held_out_by: Literal["content", "name"] = "content"
    """By `name`, repeats of a held-out task may be trained on."""
    shuffle: bool = False
    """Draws training tasks in a new order on each pass."""

    @field_validator("eval_dataset")
    @classmethod
    def _names_fit_metrics(cls, sets: Any) -> Any:
        for name in sets if isinstance(sets, dict) else ():
            if name in ("reward", "info") or not re.fullmatch(r"[\w.-]+", name):
                raise ValueError(f"{name!r} cannot be a set's name in metrics. Choose another")
        return sets


class TaskListEnv(HermesAgentBaseEnv):
    """An environment over a list of named tasks, which it filters, splits and draws for you.

    A subclass defines `read_item`, `format_prompt` and `compute_reward`. Rows come from
    `dataset_name`, and `eval_size` or `eval_dataset` holds tasks out for evaluation.

        @dataclass
        class Question:
            name: str
            category: str | None
            text: str
            answer: str

        class Quiz(TaskListEnv):
            def read_item(self, name, row):
                return Question(name, row.word("topic"), row.required("q"), row.required("a"))

            def format_prompt(self, item):
                return item.text

            async def compute_reward(self, item, result, ctx):
                return float(item.answer in (result.messages[-1].get("content") or ""))
    """

    env_config_cls = TaskListConfig
    config: TaskListConfig
    # Held-out tasks are taken out of the training items.
    order_settings: tuple[str, ...] = ("eval_size", "eval_dataset", "eval_split", "held_out_by")
    splits_repeats_by_name = True
    """Rows that differ only in their names may be different tasks, as with seeds."""

    @abstractmethod
    def read_item(self, name: str, row: Row) -> Any:
        """Validates a row and returns its item.

        The item needs the attributes `name` and `category`, which may be None. It must pickle, and
        carry everything that the reward needs. Reject a bad row with `row.refuse("why")`, which
        raises an error that names the file and line.
        """

    def load_rows(self) -> list[Row]:
        """Returns the rows of `dataset_name`. Override it to read another format.

        It is also called for each evaluation set, on a copy whose config names that set.

            def load_rows(self):
                lines = Path(self.config.dataset_name).read_text().splitlines()
                return [Row(f"line {n}", {"prompt": line}) for n, line in enumerate(lines, 1)]
        """
        config = self.config
        if not config.dataset_name:
            raise InputError("set dataset_name to a file of tasks or to a data set on the hub")
        return read_rows(config.dataset_name, config.dataset_split, config.dataset_subset)

    def name_rows(self, rows: list[Row]) -> dict[str, Row]:
        """Returns the rows by unique name, which `task_filter` and `skip_tasks` refer to.

        By default the name is the column `task_name`, `task_id`, `name` or `id`, or else `row-N`.
        """
        return by_name(rows)

    def read_items(self, source: str, rows: Mapping[str, Row]) -> list[Any]:
        """Returns one item for each row, in order. Override it to look at all the rows together."""
        return [self.read_item(name, row) for name, row in rows.items()]

    def task_content(self, row: Row, item: Any) -> Any:
        """Returns JSON values that are equal for two rows only if they are the same task.

        The split uses them to keep duplicates of a held-out task out of training. By default they
        are all the row's cells except its name.
        """
        cells = {key: row.get(key) for key in row.values if key not in NAME_COLUMNS}
        return {key: value for key, value in cells.items() if value is not None}

    def task_digest(self, item: Any) -> str:
        """Returns a hash of the item's `task_content`."""
        return self._digests.get(item.name, item.name)

    def default_eval_size(self, distinct: int) -> int | None:
        """Returns how many of the `distinct` tasks to hold out when the config does not say.

        The default, None, holds none out and evaluates on the training tasks.
        """
        return None

    def within_reward_timeout(self, row: Row, seconds: float) -> float:
        """Returns a test's time limit, or refuses the row unless it is below `reward_timeout`.

        A test that hangs must time out and be scored before the reward itself times out.
        """
        if seconds >= self.config.reward_timeout:
            row.refuse(f"its test may take {seconds:g} s. Set reward_timeout well above that")
        return seconds

    @cached_property
    def items(self) -> list[Any]:
        """All the items of `dataset_name`, after `task_filter` and `skip_tasks`."""
        rows = self.name_rows(self.load_rows())
        only, skipped = self.config.task_filter, self.config.skip_tasks or ()
        if only is not None and (problem := _unknown(only or [""], rows)):
            raise InputError(f"task_filter: {self.config.dataset_name} has {problem}")
        if problem := _unknown(skipped, rows):
            logger.warning("skip_tasks: %s has %s", self.config.dataset_name, problem)
        names = [name for name in rows if (only is None or name in only) and name not in skipped]
        if not names:
            raise InputError("skip_tasks leaves no task to run")
        return self._read(str(self.config.dataset_name), {name: rows[name] for name in names})

    @property
    def eval_set_items(self) -> list[Any]:
        """The items of `eval_dataset` and `eval_split`."""
        return [item for items in self._eval_sets.values() for item in items]

    @property
    def splits_its_tasks(self) -> bool:
        """False for a class that draws its own items, or chooses its own to evaluate on."""
        hooks = ("get_next_item", "eval_items")
        return all(getattr(type(self), hook) is getattr(TaskListEnv, hook) for hook in hooks)

    @property
    def evaluates_on_training_tasks(self) -> bool:
        if self._eval_size is None and not self._eval_sets:
            return True
        return bool(self._overlap(self._split))

    async def get_next_item(self) -> Any:
        """Cycles through the training items, in a new order on each pass if `shuffle` is set."""
        return next(self._training_items)

    async def eval_items(self) -> Sequence[Any]:
        """Returns the held-out items, or all the items if none are held out."""
        if self._eval_size is None and not self._eval_sets:
            return self.items
        return self._split.held_out + self.eval_set_items

    def item_labels(self, item: Any) -> dict[str, Any]:
        labels = {"task_name": item.name, "category": item.category or NO_CATEGORY}
        eval_set = self._set_names.get(item.name)
        return labels | ({"eval_set": eval_set} if eval_set else {})

    def eval_summary(self, samples: Sequence[Sample]) -> dict[str, float]:
        """Returns the pass rate, overall and for each category."""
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

    def training_items(self) -> list[Any]:
        """Returns the items that are not held out. Raises InputError if there are none."""
        if not self._split.training:
            setting = "eval_dataset" if self._eval_sets else f"eval_size={self._eval_size}"
            raise InputError(f"{setting} leaves no task to train on")
        return self._split.training

    def _read(self, source: str, rows: Mapping[str, Row]) -> list[Any]:
        items = self.read_items(source, rows)
        for item, row in zip(items, rows.values(), strict=True):
            self._digests[item.name] = digest_of(self.task_content(row, item))
        return items

    @cached_property
    def _digests(self) -> dict[str, str]:
        return {}

    @cached_property
    def _set_names(self) -> dict[str, str]:
        """Maps each task of a named evaluation set to that set's name."""
        return {}

    @cached_property
    def _eval_sets(self) -> dict[str, list[Any]]:
        config = self.config
        # A class that chooses its own evaluation items may give these settings its own meaning.
        if type(self).eval_items is not TaskListEnv.eval_items:
            return {}
        sources = config.eval_dataset or (config.dataset_name if config.eval_split else {})
        if not isinstance(sources, dict):
            return {UNNAMED_SET: self._read_set(UNNAMED_SET, str(sources))}
        sets = {name: self._read_set(name, source) for name, source in sources.items()}
        self._set_names.update({item.name: name for name in sets for item in sets[name]})
        return sets

    def _read_set(self, name: str, source: str) -> list[Any]:
        config, reader = self.config, copy.copy(self)
        if config.eval_split and not config.eval_dataset and source.lower().endswith(SUFFIXES):
            raise InputError(f"{source} is one file, so it has no eval_split. Set eval_dataset")
        subset = config.dataset_subset if source == config.dataset_name else None
        split = config.eval_split or config.dataset_split
        place = {"dataset_name": source, "dataset_split": split, "dataset_subset": subset}
        reader.config = config.model_copy(update=place)
        rows = self.name_rows(reader.load_rows())
        return self._read(source, {f"{name}/{task}": row for task, row in rows.items()})

    @cached_property
    def _distinct(self) -> int:
        return len(set(map(self.task_digest, self.items)))

    @cached_property
    def _eval_size(self) -> int | None:
        if self.config.eval_size is not None or self._eval_sets:
            return self.config.eval_size
        return self.default_eval_size(self._distinct)

    @cached_property
    def _split(self) -> Split:
        items, size = self.items, self._eval_size or 0
        if size > len(items):
            raise InputError(f"eval_size is {size}, but there are {len(items)} tasks")
        too_alike = self._distinct <= size and self._distinct < len(items)
        if self.config.held_out_by == "name" or (too_alike and self.splits_repeats_by_name):
            split = split_by_name(items, size)
        elif size > self._distinct:
            raise InputError(f"eval_size is {size}, but only {self._distinct} tasks differ")
        else:
            split = split_by_content(items, self.task_digest, size)
        if overlap := self._overlap(split):
            logger.warning(
                f"{overlap} of the {size} evaluation tasks are trained on under other names, so "
                "their score is not a held-out one."
            )
        evaluated = set(map(self.task_digest, self.eval_set_items))
        training = [item for item in split.training if self.task_digest(item) not in evaluated]
        if left_out := len(split.training) - len(training):
            logger.warning(f"{left_out} tasks are left out of training: they are evaluated on.")
        return Split(training, split.held_out)

    def _overlap(self, split: Split) -> int:
        trained = set(map(self.task_digest, split.training))
        return sum(self.task_digest(item) in trained for item in split.held_out)

    @cached_property
    def _training_items(self) -> Iterator[Any]:
        items = self.training_items()
        if self._eval_size is None and not self._eval_sets:
            logger.warning("No task is held out for evaluation. To hold some out, set eval_size.")
        return self._passes(items)

    def _passes(self, items: list[Any]) -> Iterator[Any]:
        while True:
            yield from self.rng.sample(items, len(items)) if self.config.shuffle else items


def grouped(samples: Sequence[Sample], label: str) -> dict[str, list[Sample]]:
    """Groups samples by a label's value, spelled to fit a metric's name."""
    groups = defaultdict(list)
    for sample in samples:
        groups[re.sub(r"\W+", "_", sample[label]).lower()].append(sample)
    return dict(sorted(groups.items()))


def task_means(samples: Sequence[Sample], field: str) -> list[float]:
    """Returns each task's mean, so that each weighs the same however many attempts were lost."""
    values = defaultdict(list)
    for sample in samples:
        values[sample["task_name"]].append(sample[field])
    return [fmean(attempts) for attempts in values.values()]


def numbered(rows: list[Row]) -> dict[str, Row]:
    return {f"row-{number}": row for number, row in enumerate(rows, 1)}


def by_name(rows: list[Row]) -> dict[str, Row]:
    named: dict[str, Row] = {}
    for number, row in enumerate(rows, 1):
        name = row.word(*NAME_COLUMNS) or f"row-{number}"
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
