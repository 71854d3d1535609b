"""The tools that this process knows, by name."""

import inspect
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from environments.tools.arguments import Arguments, parameters_of
from environments.tools.episode import Episode

Result = dict[str, Any]
Handler = TypeVar("Handler", bound=Callable[..., Awaitable[Result]])


def _always_available() -> str | None:
    return None


@dataclass(frozen=True)
class Tool:
    name: str
    description: str
    arguments: Arguments
    run: Callable[[Episode, dict[str, Any]], Awaitable[Result]]
    unavailable: Callable[[], str | None] = _always_available
    """Why the tool cannot work in this process (no key, a missing extra), or None if it can."""
    toolset: str | None = None
    """Where a user's tool belongs. The table of toolsets places the built-in ones."""

    @property
    def schema(self) -> dict[str, Any]:
        function = {
            "name": self.name,
            "description": self.description,
            "parameters": self.arguments.schema,
        }
        return {"type": "function", "function": function}


TOOLS: dict[str, Tool] = {}


def built_in(
    *, unavailable: Callable[[], str | None] = _always_available, require: tuple[str, ...] = ()
) -> Callable[[Handler], Handler]:
    """Registers `async def name(episode, ...) -> Result`, described by its docstring.

    It runs on the loop that every episode shares, so it must never block. `require` lists
    parameters that the schema calls required although they have a default.
    """

    def register(handler: Handler) -> Handler:
        arguments = Arguments(parameters_of(handler)[1:])
        if require:
            arguments.schema["required"] = [*require, *arguments.schema.get("required", ())]
        TOOLS[handler.__name__] = Tool(
            name=handler.__name__,
            description=" ".join((inspect.getdoc(handler) or "").split()),
            arguments=arguments,
            run=lambda episode, values: handler(episode, **values),
            unavailable=unavailable,
        )
        return handler

    return register
