"""Where each task's episodes are in the evaluation file of one step.

Only the steps that are being read are indexed, and only in memory.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from itertools import count
from pathlib import Path
from statistics import fmean
from threading import Lock

from rollout.viewer import lines
from rollout.viewer.decoding import decode_outcome
from rollout.viewer.records import TaskKey, reward_of, task_key
from rollout.viewer.runs import stamp

_INDEXING = Lock()


@dataclass(frozen=True, slots=True)
class Attempts:
    offsets: list[int] = field(default_factory=list)
    rewards: list[float] = field(default_factory=list)
    """Lost episodes have none."""

    @property
    def mean(self) -> float | None:
        return fmean(self.rewards) if self.rewards else None


@dataclass(frozen=True)
class Index:
    tasks: dict[TaskKey, Attempts]
    """In order."""
    envs: list[str]
    eval_sets: list[str]
    damaged: int


def index_of(path: Path) -> Index:
    with _INDEXING:  # A page asks for a list and a task at once.
        return _index(path, stamp(path))


@lru_cache(4)
def _index(path: Path, _stamp: object) -> Index:
    tasks: dict[TaskKey, Attempts] = {}
    damaged, own_samples = 0, count()
    with path.open("rb") as file:
        for offset, line in lines.forwards(file):
            if (sample := decode_outcome(line)) is None:
                damaged += bool(line.strip())
                continue
            key = task_key(sample) or TaskKey("", "", "sample", next(own_samples))
            attempts = tasks.get(key) or tasks.setdefault(key, Attempts())
            attempts.offsets.append(offset)
            if (reward := reward_of(sample)) is not None:
                attempts.rewards.append(reward)
    envs, eval_sets = {key.env for key in tasks}, {key.eval_set for key in tasks}
    ordered = {key: tasks[key] for key in sorted(tasks)}
    return Index(ordered, sorted(envs - {""}), sorted(eval_sets - {""}), damaged)
