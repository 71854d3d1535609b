"""The message in a reply of our own model clients."""

from typing import Any, Self

from openai.types.chat import ChatCompletionMessage
from pydantic import PrivateAttr

from environments.messages import Message
from parsers import Reply


class SampledMessage(ChatCompletionMessage):
    """The run's parser has read it, knowing its prompt. So nothing may read its text again."""

    _thought: str | None = PrivateAttr(None)

    @classmethod
    def of(cls, fields: Message, thought: str | None) -> Self:
        message = cls.construct(**fields)
        message._thought = thought
        return message

    @property
    def reasoning_content(self) -> str | None:
        """The thought. It is no field, so that a dump does not repeat what `content` holds."""
        return self._thought


class ServedMessage(ChatCompletionMessage):
    """Comes from an OpenAI-compatible server, and keeps every field that the server gave it."""

    _from_text: Reply | None = PrivateAttr(None)

    @classmethod
    def of(cls, fields: dict[str, Any], from_text: Reply | None) -> Self:
        message = cls.construct(**fields)
        message._from_text = from_text
        return message

    @property
    def from_text(self) -> Reply | None:
        """What the run's parser made of a reply in which the server found no call."""
        return self._from_text
