"""What a parser makes of one model reply: plain, immutable values that pickle cheaply."""

from dataclasses import dataclass
from typing import Any, Literal

MALFORMED_TEXT_CHARS = 500


@dataclass(frozen=True)
class Function:
    name: str
    arguments: str  # A JSON object, as text.


@dataclass(frozen=True)
class ToolCall:
    """A call in the shape that OpenAI's client gives it."""

    id: str
    function: Function
    type: Literal["function"] = "function"

    def model_dump(self, **_options: Any) -> dict[str, Any]:
        """The call as an entry of a message's `tool_calls`. Pydantic's options are ignored."""
        function = {"name": self.function.name, "arguments": self.function.arguments}
        return {"id": self.id, "type": self.type, "function": function}


@dataclass(frozen=True)
class Malformed:
    """An attempted call that cannot be read."""

    text: str  # How it starts: at most MALFORMED_TEXT_CHARS characters.
    reason: str  # A sentence that the model can act on.

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", self.text[:MALFORMED_TEXT_CHARS])


@dataclass(frozen=True)
class Reply:
    content: str | None  # All but the well-formed calls, so reasoning and malformed attempts too.
    calls: tuple[ToolCall, ...] = ()
    reasoning: str | None = None  # The reasoning blocks without their tags.
    malformed: tuple[Malformed, ...] = ()
    framed: bool = False  # The text has headers. `content` is without them, and without reasoning.
