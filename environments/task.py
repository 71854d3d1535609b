"""A task is one item, prepared so that episodes can be run on it."""

from dataclasses import dataclass, field
from typing import Any

from environments.compaction import Compaction
from environments.episode.workspace import ResultBudget
from environments.mcp_config import McpServer
from environments.messages import Message, Tools
from sandboxes.interface import SandboxSpec

SHOWN_CHARS = 80


@dataclass(frozen=True)
class Task:
    """Holds everything that an episode needs to know about its environment."""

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
    """Seconds that the policy's tool calls may take together. The episode is then scored."""
    success_reward: float = 1.0
    labels: dict[str, Any] = field(default_factory=dict)
    """These values are copied into the task's evaluation samples."""
    env: int = 0
    """The index of the environment that the task came from."""
    name: str | None = None
    """In an evaluation, this identifies the task and the attempt."""
    success_part: str | None = None
    """The part of the reward that must reach `success_reward`. None uses the total reward."""
    top_p: float | None = None
    top_k: int | None = None
    """Only evaluation sets `top_p` and `top_k`. Training samples from the full distribution."""
    compaction: Compaction | None = None
    mcp_servers: dict[str, McpServer] = field(default_factory=dict)
    test_limit: float | None = None
    """Seconds that the reward's commands need. The deadline grows to hold them and `time_limit`."""
    former_messages: list[Message] | None = None
    """The prompt as an earlier release posed it, by which its stored evaluations know the task."""

    def is_passed(self, reward: float, parts: dict[str, float]) -> bool:
        deciding = parts.get(self.success_part) if self.success_part else reward
        return deciding is not None and deciding >= self.success_reward

    def describe(self) -> str:
        """Returns a short description by which a user can find the item."""
        if not self.messages:
            return _short(repr(self.item))
        prompt = repr(_short(str(self.messages[-1].get("content"))))
        if "task_name" in self.labels:
            return f"{self.labels['task_name']}, {prompt}"
        return f"{prompt}, item {_short(repr(self.item))}"


def _short(text: str) -> str:
    text = " ".join(text[: 10 * SHOWN_CHARS].split())
    return text if len(text) <= SHOWN_CHARS else f"{text[: SHOWN_CHARS - 3]}..."
