"""The driver sends an episode worker one request for each attempt at an episode."""

import pickle
from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from actors.episodes.parcels import Parcel
from actors.rpc.batching import PicklesPlainly
from environments.episode.forks import Stop
from environments.task import Task


@dataclass(frozen=True)
class EpisodeRequest(PicklesPlainly):
    task: Task
    """It lacks the item and the sandbox, which the worker passes on without unpickling them."""
    group_id: str
    episode_id: str
    """This is the same for every attempt, and for every driver of the run."""
    engine: str | None
    pool: str
    seconds: float
    resumes: bool
    """There may be a snapshot to resume from."""
    item: Parcel
    sandbox: Parcel
    start: Parcel | None = None
    """The snapshot of the fork that this leg begins at."""
    stop: Stop | None = None
    pickled_task: bytes = field(default=b"", repr=False, compare=False)
    """It travels in place of `task`, so that a group's task is pickled once."""

    def __getstate__(self) -> dict[str, Any]:
        pickled_task = self.pickled_task or cloudpickle.dumps(self.task)
        return vars(self) | {"task": None, "pickled_task": pickled_task}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, task=pickle.loads(state["pickled_task"]), pickled_task=b"")
