"""Gives a task that states its own time limits a deadline that holds them."""

from environments.episode.policy_time import AGENT_SHARE, POLICY_SHARE
from environments.task import Task


def deadline_for(task: Task, configured: float) -> float:
    """Returns the seconds after which the task's episodes are lost."""
    if task.test_limit is None:
        return configured
    if task.time_limit is None:  # The agent may then take its whole share.
        needed = task.test_limit / (POLICY_SHARE - AGENT_SHARE)
    else:
        both = task.time_limit + task.test_limit
        needed = max(task.time_limit / AGENT_SHARE, both / POLICY_SHARE)
    return max(configured, needed + (task.sandbox.start_seconds or 0))
