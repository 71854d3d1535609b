"""What the driver tells an episode worker to play."""

from dataclasses import dataclass

from environments.task import Task


@dataclass(frozen=True)
class Order:
    task: Task
    """Its item is still pickled, so that its class need not be importable in the worker."""
    group_id: str
    episode_id: str
    """The same for every try, and for every driver of the run."""
    engine: str | None
    pool: str
    seconds: float
    resumes: bool
    """There may be a snapshot to go on from."""
