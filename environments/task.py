"""A task: one item, made ready to be played as episodes."""

from dataclasses import dataclass
from typing import Any

from environments.messages import Message, Tools
from environments.workspace import ResultBudget
from sandboxes.interface import SandboxSpec


@dataclass(frozen=True)
class Task:
    """All that an episode needs to know of its environment."""

    item: Any
    messages: list[Message]
    tools: Tools
    sandbox: SandboxSpec
    max_turns: int
    max_tokens: int
    temperature: float
    extra_body: dict[str, Any] | None
    budget: ResultBudget
