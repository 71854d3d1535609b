"""An episode ends either scored or lost.

A lost episode has no reward, so it can never move its group's baseline.
"""

import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from environments.episode.reward_parts import plain_info
from environments.messages import Message, Tools
from environments.models.routing import ROUTING, Piece, routing_mark
from environments.token_arrays import Convert, packed, unpacked
from parsers.masks import NOT_SAMPLED, PLACEHOLDER

if TYPE_CHECKING:  # Every actor imports this module, and most need none of the loop's libraries.
    from environments.agent_loop import AgentResult

Stage = Literal["engine", "sandbox", "parser", "agent", "reward", "teacher", "worker"]
_ROWS = ("tokens", "masks", "logprobs")


@dataclass(frozen=True)
class TokenSequence:
    """Holds unshifted tokens. One that was not sampled has the mask -100 and the logprob 1.0.

    The driver of a training run holds arrays. Hooks and other jobs always get lists.
    """

    tokens: list[int] | np.ndarray
    masks: list[int] | np.ndarray
    logprobs: list[float] | np.ndarray
    messages: list[Message]
    temperature: float
    policy_versions: list[list[int]]
    placeholder: bool = False
    routing: list[Piece] = field(default_factory=list)
    turns: list[list[int]] = field(default_factory=list)
    """[position, turn] where each reply starts."""

    @classmethod
    def placeholder_for(cls, messages: list[Message], temperature: float) -> "TokenSequence":
        """Returns a sequence of one unsampled token, from which no trainer can take a gradient."""
        return cls([0], [NOT_SAMPLED], [1.0], messages, temperature, [], placeholder=True)

    def converted(self, convert: Convert) -> "TokenSequence":
        tokens, masks, logprobs = map(convert, (self.tokens, self.masks, self.logprobs))
        return replace(self, tokens=tokens, masks=masks, logprobs=logprobs)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {name: packed(getattr(self, name)) for name in _ROWS}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, **{name: unpacked(state[name]) for name in _ROWS})


@dataclass(frozen=True)
class Timing:
    started: float
    """When the episode started, in Unix seconds."""
    spans: list[tuple[str, float, float]] = field(default_factory=list)
    """Each stage in order, with its offset from the start and its duration, in seconds."""


@dataclass(frozen=True)
class Branch:
    path: list[int]
    """Which of the group's first legs it began as, then which branch it took at each fork."""
    forked_after: list[int]
    """The last shared turn of each of those forks."""


@dataclass(frozen=True)
class Scored:
    reward: float
    sequences: list[TokenSequence]
    turns: int
    truncated: bool
    tool_errors: int
    malformed_calls: int
    messages: list[Message] = field(default_factory=list)
    info: dict[str, Any] = field(default_factory=dict)
    timing: Timing | None = None
    resumed: bool = False
    """True if the episode resumed from a snapshot."""
    reward_parts: dict[str, float] = field(default_factory=dict)
    tools: Tools = field(default_factory=list)
    """All the tools that were offered, if MCP servers added to those of the task."""
    ends_whole: bool = False
    """True if every sequence is known to end in a reply that the model finished."""
    turn_rewards: list[float] = field(default_factory=list)
    """They are part of `reward`."""
    branch: Branch | None = None

    @classmethod
    def of(cls, result: "AgentResult", reward: float, temperature: float) -> "Scored":
        nodes = (result.managed_state or {}).get("nodes", [])
        sequences = [
            TokenSequence(
                node.tokens,
                node.masked_tokens,
                node.logprobs,
                # The result also has the tool results that came after the last reply.
                result.messages if len(nodes) == 1 else node.metadata.get("messages", []),
                node.metadata.get("temperature", temperature),
                node.metadata.get("policy_versions", []),
                routing=node.metadata.get(ROUTING, []),
                turns=node.metadata.get("turns", []),
            )
            for node in nodes
        ] or [TokenSequence.placeholder_for(result.messages, temperature)]
        counts = (result.turns_used, result.truncated, len(result.tool_errors))
        rest = (result.malformed_calls, result.messages, result.info)
        is_whole = {node.metadata.get("finish_reason") for node in nodes} == {"stop"}
        scored = cls(reward, sequences, *counts, *rest, reward_parts=result.reward_parts)
        return replace(
            scored, tools=result.tools, ends_whole=is_whole, turn_rewards=result.turn_rewards
        )

    def converted(self, convert: Convert) -> "Scored":
        return replace(self, sequences=[each.converted(convert) for each in self.sequences])

    @property
    def oldest_version(self) -> int | None:
        return min(self._versions(), default=None)

    @property
    def newest_version(self) -> int:
        return max(self._versions(), default=0)

    @property
    def cut_off(self) -> bool:
        """True if the last reply ran out of tokens. Most other limits apply after a tool result."""
        ends_in_reply = [m.get("role") for m in self.messages[-1:]] == ["assistant"]
        return self.truncated and ends_in_reply and not self.ends_whole

    def timing_marks(self) -> dict[str, Any]:
        return vars(self.timing) if self.timing else {}

    def reward_marks(self) -> dict[str, Any]:
        marks = {"reward_parts": self.reward_parts, "info": plain_info(self.info)}
        return {name: values for name, values in marks.items() if values}

    def turn_marks(self) -> dict[str, Any]:
        marks: dict[str, Any] = {"turn_rewards": self.turn_rewards} if self.turn_rewards else {}
        if self.branch:
            marks |= {"branch": self.branch.path, "forked_after": self.branch.forked_after}
        return marks

    def _versions(self) -> list[int]:
        return [version for s in self.sequences for _, version in s.policy_versions]


@dataclass(frozen=True)
class Lost:
    stage: Stage
    cause: str
    details: str = ""
    """The traceback, where there is one."""
    by_death: bool = False
    """True if an actor's death caused the failure, which is seldom the episode's fault."""
    item: str = field(default="", compare=False)
    """A description of the episode's task."""

    @classmethod
    def to(cls, error: BaseException, stage: Stage) -> "Lost":
        cause = f"{type(error).__name__}: {error}".strip().splitlines()[0]
        return cls(stage, cause, "".join(traceback.format_exception(error)))


Outcome = Scored | Lost


class EpisodeLost(Exception):
    """Carries a failure out of the stage where it happened."""

    def __init__(self, lost: Lost) -> None:
        super().__init__(lost)
        self.lost = lost


def scored_data_group(
    episodes: Sequence[Scored], group_id: str, temperature: float, may_be_edited: bool = True
) -> Any:
    """Builds Atropos's ScoredDataGroup. `overrides` maps each sequence to its episode."""

    def complete(message: Message) -> Message:
        return {"content": "", **message} if may_be_edited or "content" not in message else message

    rows = [(index, e, sequence) for index, e in enumerate(episodes) for sequence in e.sequences]
    marks: dict[str, Any] = {"tools": episodes[0].tools} if episodes and episodes[0].tools else {}
    if any(sequence.placeholder for *_, sequence in rows):
        marks[PLACEHOLDER] = True
    by_turn = any(episode.turn_marks() for episode in episodes)
    return {
        "tokens": [sequence.tokens for _, _, sequence in rows],
        "masks": [sequence.masks for _, _, sequence in rows],
        "scores": [episode.reward for _, episode, _ in rows],
        "inference_logprobs": [sequence.logprobs for _, _, sequence in rows],
        "messages": [list(map(complete, sequence.messages)) for _, _, sequence in rows],
        "overrides": [
            {
                "episode": index,
                "temperature": sequence.temperature,
                "policy_versions": sequence.policy_versions,
                "truncated": episode.truncated,
                **episode.reward_marks(),
                **episode.timing_marks(),
                **({"turns": sequence.turns, **episode.turn_marks()} if by_turn else {}),
                **routing_mark(sequence.routing),
            }
            for index, episode, sequence in rows
        ],
        "generation_params": {"temperature": temperature},
        "group_overrides": {"group_id": group_id, **marks},
    }
