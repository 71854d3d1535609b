"""A finished group, as the scheduler hands it to a job."""

from dataclasses import dataclass, field

from environments.atropos.group_shapes import Group, episode_rows
from environments.outcome import Lost, Scored
from environments.scheduling.flight import Elsewhere
from environments.task import Task


@dataclass(frozen=True)
class RolloutGroup:
    """A finished group. Only hooks, files, the run-api and the trainer see it as `data`."""

    id: str
    task: Task
    data: list[Group]
    """The ScoredDataGroups. There is one, unless the environment's hooks made none or several."""
    scored: list[Scored]
    lost: list[Lost] = field(default_factory=list)
    retries: int = 0
    seconds: float = 0
    size: int | None = None
    """How many of its group's episodes it stands for, if a slow one has split that group."""
    elsewhere: list[Elsewhere] = field(default_factory=list)
    """Those that were trained before it, which count in its baseline."""
    is_late: bool = False
    """The batch that it was admitted for did not wait for it."""

    @property
    def rewards(self) -> list[float]:
        """Returns each episode's reward as the trainer sees it, after the environment's hooks."""
        return [group["scores"][rows[0]] for group in self.data for rows in episode_rows(group)]

    @property
    def is_uniform(self) -> bool:
        others = [reward for reward, _ in self.elsewhere]
        return all(len({*group["scores"], *others}) == 1 for group in self.data)
