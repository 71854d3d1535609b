"""A chat completion's reply, in the parts that the other APIs show."""

from dataclasses import dataclass
from typing import Any

from openai.types.chat import ChatCompletion

from environments.episode.replies import reasoning_of
from environments.messages import Message
from environments.thoughts import thought_of, thoughts_and_words, with_thought_once


@dataclass(frozen=True)
class Reply:
    message: Message
    thought: str | None
    text: str | None
    """None beside calls that came without words. A reply without calls always has a text."""
    calls: list[dict[str, Any]]
    is_cut: bool
    stop_string: str | None
    prompt_tokens: int
    tokens: int

    @classmethod
    def of(cls, completion: ChatCompletion) -> "Reply":
        choice, usage = completion.choices[0], completion.usage
        message = as_stored(choice.message)
        thought, calls = thought_of(message), message.get("tool_calls") or []
        text, stop = words_of(message), getattr(choice, "stop_reason", None)
        return cls(
            message,
            thought,
            text if text.strip() or not calls else None,
            calls,
            is_cut=choice.finish_reason == "length",
            stop_string=stop if isinstance(stop, str) else None,
            prompt_tokens=getattr(usage, "prompt_tokens", None) or 0,
            tokens=getattr(usage, "completion_tokens", None) or 0,
        )


def words_of(message: Message) -> str:
    """The text without its thoughts, or the line breaks that follow them."""
    pieces = list(thoughts_and_words(message))
    text = "".join(text for is_thought, text in pieces if not is_thought)
    return text.lstrip("\n") if len(pieces) > 1 else text


def as_stored(reply: Any) -> Message:
    message = {"role": "assistant", "content": ""} | reply.model_dump(exclude_none=True)
    if thought := reasoning_of(reply):
        message.pop("reasoning", None)  # Stored under one name, whichever the server uses.
        message["reasoning_content"] = thought
    return with_thought_once(message)
