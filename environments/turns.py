"""What an environment's `between_turns` returns to steer the built-in agent loop."""

from collections.abc import Sequence
from dataclasses import dataclass

from environments.episode.reward_parts import finite
from environments.messages import Message, as_message

_ROLES = ("system", "user", "assistant", "tool")


@dataclass(frozen=True)
class NextTurn:
    messages: str | Sequence[Message] = ()
    """What the model reads next: a user's words, or messages. They extend its token sequence."""
    reward: float = 0.0
    """The reward for the turn that has just ended. It is added to the episode's."""
    history: Sequence[Message] | None = None
    """Replaces the conversation, in front of `messages`. It starts a new token sequence."""
    done: bool = False
    """Ends the episode, which is then scored."""

    def __post_init__(self) -> None:
        finite(self.reward, "NextTurn's reward is")
        added, history = self.added(), self.new_history()
        if any(message["role"] == "assistant" for message in added):
            raise ValueError("NextTurn's messages cannot speak for the model. Use `history`")
        if (
            history is not None
            and not added
            and (not history or history[-1]["role"] == "assistant")
        ):
            raise ValueError("NextTurn's history must end with something for the model to answer")

    def added(self) -> list[Message]:
        if isinstance(self.messages, str):
            return [{"role": "user", "content": self.messages}]
        return _checked(self.messages, "messages")

    def new_history(self) -> list[Message] | None:
        return None if self.history is None else _checked(self.history, "history")


def _checked(messages: Sequence[Message], name: str) -> list[Message]:
    try:
        copies = [dict(as_message(message)) for message in messages]
    except (AttributeError, TypeError):
        copies = [{}]
    if not all(message.get("role") in _ROLES for message in copies):
        raise ValueError(f"NextTurn's {name} must list messages with a role: {messages!r:.200}")
    return copies
