"""In a worker, stands in for the parent's sandboxes and model clients. `Relay` answers."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, TypeVar

from environments.episode.bridge import Bridge, Use
from environments.episode.reward_workers.channel import Channel
from sandboxes.interface import SandboxError, SandboxSpec

T = TypeVar("T")


class ParentsSandboxes:
    """Takes the place of `Standalone`, so that every task id leads to the parent's sandbox."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.specs: dict[str, SandboxSpec] = {}
        self.overrides: dict[str, Mapping[str, Any]] = {}
        self.held: set[str] = set()
        self.config = None

    def workspace(self, task_id: str) -> Bridge:
        return _ParentsWorkspace(self, task_id)

    def configure(self, *settings: Any) -> None:
        self.channel.ask("configure_sandboxes", *settings)

    def close_all(self) -> None:
        self.channel.ask("close_sandboxes")


class _ParentsWorkspace(Bridge):
    def __init__(self, sandboxes: ParentsSandboxes, task_id: str) -> None:
        self._sandboxes, self._task_id, self._job = sandboxes, task_id, sandboxes.channel.job

    def block_on(self, use: Use[T]) -> T:
        return self._sandboxes.channel.ask("use_workspace", *self._request(use))

    async def _await(self, use: Use[T]) -> T:
        return await self._sandboxes.channel.ask_async("use_workspace", *self._request(use))

    def _request(self, use: Any) -> tuple[Any, ...]:
        sandboxes, task_id = self._sandboxes, self._task_id
        if self._job != sandboxes.channel.job:
            raise SandboxError("The reward that this ToolContext was made for has ended.")
        wishes = sandboxes.specs.pop(task_id, None), sandboxes.overrides.get(task_id)
        return task_id, *use(_Recorder()), *wishes


class _Recorder:
    """Gives back the name and arguments of the Workspace method that is called on it."""

    def __getattr__(self, method: str) -> Any:
        return lambda *args: (method, args)


class Remote:
    """One of the parent's model clients, or a conversation that it opened."""

    channel: Channel

    def __init__(self, key: int) -> None:
        self._key = key

    @classmethod
    def replace(cls, client: Any) -> None:
        """In place, so that whatever holds the client now reaches the parent's."""
        client.__class__, client._inherited = cls, dict(vars(client))
        client.__dict__ = {"_key": id(client), "_inherited": client._inherited}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        kind, value = self.channel.ask("attribute", self._key, name)
        if kind == "value":
            return value
        if kind == "clients":
            return list(map(Remote, value))
        return partial(getattr(self, f"_call_{kind}"), name)

    def _call_plain(self, name: str, /, *args: Any, **named: Any) -> Any:
        return self.channel.ask("call", self._key, name, args, named)

    async def _call_async(self, name: str, /, *args: Any, **named: Any) -> Any:
        return await self.channel.ask_async("call", self._key, name, args, named)

    @asynccontextmanager
    async def _call_block(self, name: str, /, *_: Any, **__: Any) -> AsyncIterator["Remote"]:
        """`Models` ignores the arguments, and one of them is a whole tokenizer."""
        yield Remote(await self.channel.ask_async("enter", self._key, name))
