"""The driver sends an episode worker one request for each attempt at an episode."""

from dataclasses import dataclass

from environments.task import Task


@dataclass(frozen=True)
class EpisodeRequest:
    task: Task
    """Its item is still pickled, so that its class need not be importable in the worker."""
    group_id: str
    episode_id: str
    """This is the same for every attempt, and for every driver of the run."""
    engine: str | None
    pool: str
    seconds: float
    resumes: bool
    """There may be a snapshot to resume from."""
