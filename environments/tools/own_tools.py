"""Users' own tools: plain functions, kept off the event loop whenever they could block it."""

import asyncio
import inspect
import json
import re
import typing
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, overload

from environments.episode.bridge import Bridge
from environments.episode.user_code import run_in_thread
from environments.tool_context import ToolContext
from environments.tools.arguments import Arguments, Parameter, parameters_of
from environments.tools.episode import Episode, ToolFailure
from environments.tools.registry import TOOLS, Result, Tool

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class UserTool:
    """All that another process needs to register the tool again."""

    function: Callable[..., Any]
    name: str
    description: str
    toolset: str
    timeout: float
    parameters: list[Parameter]


_user_tools: dict[str, UserTool] = {}


@overload
def register_tool(function: Function, /, **options: Any) -> Function: ...


@overload
def register_tool(**options: Any) -> Callable[[Function], Function]: ...


def register_tool(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Offers a function to the model. Use it as a decorator, with or without options.

    The signature gives the schema. A parameter called `ctx`, or annotated as a ToolContext,
    receives the episode's context. Options: `name` and `description` (the function's name and
    docstring), `toolset` ("custom") and `timeout` (600 seconds).
    """
    if function is None:
        return partial(register_tool, **options)
    install_tools([_describe(function, **options)])
    return function


def user_tools() -> list[UserTool]:
    """The tools registered here, for cloudpickle to carry to `install_tools` elsewhere."""
    return list(_user_tools.values())


def install_tools(tools: Iterable[UserTool]) -> None:
    """Registers users' tools, replacing earlier ones of the same names."""
    for tool in tools:
        if tool.name in TOOLS and tool.name not in _user_tools:
            raise ValueError(f"{tool.name!r} is a built-in tool. Choose another name.")
        arguments = Arguments([p for p in tool.parameters if not _is_context(p)])
        TOOLS[tool.name] = Tool(
            tool.name, tool.description, arguments, partial(_run, tool), toolset=tool.toolset
        )
        _user_tools[tool.name] = tool


def _describe(
    function: Callable[..., Any],
    *,
    name: str | None = None,
    description: str | None = None,
    toolset: str = "custom",
    timeout: float = 600,
) -> UserTool:
    if not callable(function):
        raise TypeError(f"register_tool takes a function, not {function!r}. Options need keywords.")
    name = name or function.__name__
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
        raise ValueError(f"A tool's name has 1 to 64 letters, digits, _ or -, unlike {name!r}.")
    description = description or inspect.getdoc(function) or ""
    parameters = parameters_of(function, ToolContext=ToolContext)
    return UserTool(function, name, description, toolset, timeout, parameters)


def _is_context(parameter: Parameter) -> bool:
    annotation = parameter.annotation
    return parameter.name == "ctx" or ToolContext in (annotation, *typing.get_args(annotation))


async def _run(tool: UserTool, episode: Episode, arguments: dict[str, Any]) -> Result:
    context = ToolContext(episode.task_id, Bridge(episode.workspace))
    contexts = {parameter.name: context for parameter in tool.parameters if _is_context(parameter)}

    def call() -> Any:
        return tool.function(**arguments, **contexts)

    # A context's methods block until this loop has served them, so their caller cannot run on it.
    on_loop = inspect.iscoroutinefunction(tool.function) and not contexts
    try:
        async with episode.sandbox.clock.timeout(tool.timeout) as deadline:
            return _as_result(await (call() if on_loop else run_in_thread(call, timeout=None)))
    except TimeoutError:
        if not deadline.expired():  # The function's own.
            raise
        raise ToolFailure(f"{tool.name} did not finish in {tool.timeout:g} s.") from None
    except (SystemExit, asyncio.CancelledError) as error:
        # argparse exits on bad arguments, which must not end the loop that all episodes share.
        if (task := asyncio.current_task()) and task.cancelling():
            raise
        raise RuntimeError(f"{tool.name} raised {error!r}") from error
    finally:
        if context.failure:
            raise context.failure


def _as_result(value: Any) -> Result:
    if isinstance(value, str) and value.startswith("{"):
        with suppress(ValueError):
            return json.loads(value)
    return value if isinstance(value, dict) else {"result": value}
