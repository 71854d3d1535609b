"""What a reward is given: a task, and one attempt at it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from environments.agent_loop import AgentResult
from environments.data.prompts import Prompt
from environments.dataset_env.dataset_env import Check
from environments.messages import Message
from environments.outcome import Scored
from environments.tool_context import ToolContext
from parsers.masks import NOT_SAMPLED
from sandboxes.interface import SandboxSpec


@dataclass(frozen=True)
class PromptTask:
    name: str
    category: str | None
    prompt: Prompt
    answers: tuple[str, ...] = ()
    """The accepted answers."""
    ground_truth: Any = None
    """`reward_model.ground_truth`, as verl's rows have it."""
    sandbox: SandboxSpec = field(default_factory=SandboxSpec)
    check: Check | None = None
    default_reward: str | None = None
    """What the data suggests, where the config names no reward."""
    columns: dict[str, Any] = field(default_factory=dict)
    """The whole row, by its file's own headers."""


@dataclass(frozen=True)
class Attempt:
    task: PromptTask
    prompt: list[Message]
    completion: list[Message]
    """The replies, and the results of their tool calls."""
    token_ids: list[int] | None
    """The sampled token ids, or None if the model gave only text."""
    policy_version: int
    info: dict[str, Any]
    ctx: ToolContext | None = None
    """None in a group's reward, which comes after the sandboxes are gone."""

    @classmethod
    def of_result(
        cls, task: PromptTask, opening: int, result: AgentResult, ctx: ToolContext
    ) -> "Attempt":
        """`opening` counts the messages of the prompt."""
        return cls.of_episode(task, opening, Scored.of(result, 0, 1), ctx)

    @classmethod
    def of_episode(
        cls, task: PromptTask, opening: int, episode: Scored, ctx: ToolContext | None = None
    ) -> "Attempt":
        exact = [sequence for sequence in episode.sequences if not sequence.placeholder]
        ids = [mask for s in exact for mask in s.masks if mask != NOT_SAMPLED] if exact else None
        prompt, completion = episode.messages[:opening], episode.messages[opening:]
        return cls(task, prompt, completion, ids, episode.newest_version, episode.info, ctx)

    @property
    def reply(self) -> str:
        """The text of the last reply."""
        replies: Sequence[Message] = [m for m in self.completion if m["role"] == "assistant"]
        return replies[-1].get("content") or "" if replies else ""
