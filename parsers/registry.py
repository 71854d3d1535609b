"""The parser interface, and parsers by name."""

import inspect
import secrets
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, overload

from parsers import json_text
from parsers.cursor import Tools
from parsers.reasoning import THINK, reasoning_in
from parsers.reply import Function, Malformed, Reply, ToolCall

AUTO = "auto"
FALLBACK = "hermes"
"""The parser where nothing says which format a model writes."""


def new_call_id() -> str:
    return f"call_{secrets.token_hex(12)}"


class ToolCallParser:
    """Turns raw model text into tool calls. A subclass overrides `parse` or `read`."""

    def parse(
        self, text: str, tools: Tools | None = None
    ) -> tuple[str | None, list[ToolCall] | None]:
        """The content and the well-formed calls, each None if there is none."""
        reply = self.read(text, tools)
        return reply.content, list(reply.calls) or None

    def read(self, text: str, tools: Tools | None = None, *, in_reasoning: bool = False) -> Reply:
        """Everything in a reply. `in_reasoning` says that the prompt opened a reasoning block.

        This default serves subclasses that override `parse`, with or without `tools`.
        """
        _require_override(type(self))
        if in_reasoning and not any(closer in text for closer in THINK.values()):
            return Reply(text.strip() or None, reasoning=reasoning_in(text, in_reasoning))
        takes_tools = "tools" in inspect.signature(self.parse).parameters
        try:
            content, calls = self.parse(text, tools=tools) if takes_tools else self.parse(text)
        except Exception as error:  # Whatever the model wrote must not end the episode.
            reason = f"The tool call could not be read ({type(error).__name__}: {error!s:.200})."
            failure = Malformed(text, reason)
            return Reply(text.strip() or None, (), reasoning_in(text, in_reasoning), (failure,))
        # The content is searched, not the text, because reasoning tags in arguments are data.
        reasoning = reasoning_in(text if in_reasoning else content or "", in_reasoning)
        read = [_as_tool_call(call, text) for call in calls or ()]
        good = tuple(call for call in read if isinstance(call, ToolCall))
        return Reply(content, good, reasoning, tuple(c for c in read if isinstance(c, Malformed)))


def _as_tool_call(call: Any, text: str) -> ToolCall | Malformed:
    """Takes OpenAI's objects, anything with their attributes, or their dictionaries.

    A wrong shape is the parser's fault, but a wrong value may be what the model wrote.
    """

    def field(owner: Any, name: str, absent: Any = None) -> Any:
        is_mapping = isinstance(owner, Mapping)
        return owner.get(name, absent) if is_mapping else getattr(owner, name, absent)

    function = field(call, "function")
    name, arguments = field(function, "name", ...), field(function, "arguments")
    if name is ...:
        raise TypeError(f"parse() must return calls with a function.name, not {call!r:.200}")
    if not isinstance(name, str):
        return Malformed(text, "The call has no tool name.")
    try:
        arguments = arguments if isinstance(arguments, str) else json_text.encode(arguments)
    except (TypeError, ValueError, RecursionError) as error:
        return Malformed(text, f"The arguments are not JSON ({error!s:.200}).")
    return ToolCall(str(field(call, "id") or new_call_id()), Function(name, arguments))


def _require_override(cls: type[ToolCallParser]) -> None:
    if cls.parse is ToolCallParser.parse and cls.read is ToolCallParser.read:
        raise TypeError(f"{cls.__name__} must override parse() or read()")


_PARSERS: dict[str, type[ToolCallParser]] = {}
ParserClass = TypeVar("ParserClass", bound=type[ToolCallParser])


@overload
def register_parser(name: str) -> Callable[[ParserClass], ParserClass]: ...
@overload
def register_parser(name: str, cls: ParserClass) -> ParserClass: ...
def register_parser(name: str, cls: Any = None) -> Any:
    """Gives a parser class a name in this process, replacing any that had it."""
    if not isinstance(name, str):
        raise TypeError('register_parser takes a name first: @register_parser("my_format")')
    if name == AUTO:
        raise ValueError("The parser name 'auto' is reserved for detection from the chat template")

    def register(cls: ParserClass) -> ParserClass:
        if not (isinstance(cls, type) and issubclass(cls, ToolCallParser)):
            raise TypeError(f"Parser {name!r} must be a subclass of ToolCallParser, not {cls!r}")
        _require_override(cls)
        _PARSERS[name] = cls
        return cls

    return register if cls is None else register(cls)


def list_parsers() -> list[str]:
    return sorted(_PARSERS)


def get_parser(name: str) -> ToolCallParser:
    """Environments pass their setting as it is. With no template to go by, `auto` is Hermes."""
    name = FALLBACK if name == AUTO else name
    if name not in _PARSERS:
        raise KeyError(f"Unknown tool-call parser {name!r}. Known: {', '.join(list_parsers())}")
    return _PARSERS[name]()
