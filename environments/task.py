"""A task: one item, made ready to be played as episodes."""

from dataclasses import dataclass, field
from typing import Any

from environments.messages import Message, Tools
from environments.workspace import ResultBudget
from sandboxes.interface import SandboxSpec


@dataclass(frozen=True)
class Task:
    """All that an episode needs to know of its environment."""

    item: Any
    messages: list[Message] = field(default_factory=list)
    tools: Tools = field(default_factory=list)
    sandbox: SandboxSpec = field(default_factory=SandboxSpec)
    max_turns: int = 30
    max_tokens: int = 2048
    temperature: float = 1.0
    extra_body: dict[str, Any] | None = None
    budget: ResultBudget = field(default_factory=ResultBudget)
    time_limit: float | None = None
    """Seconds after which the agent gets no further turn. The episode is still scored."""
    success_reward: float = 1.0
    labels: dict[str, Any] = field(default_factory=dict)
    """Goes into the task's evaluation samples."""
    env: int = 0
    """Which of a run's environments it came from."""
    name: str | None = None
    """In an evaluation, which attempt at which task this is."""
