"""Does in the parent what one reward asks of its sandbox, its model and its environment."""

import asyncio
import inspect
from collections.abc import Mapping
from contextlib import AsyncExitStack
from typing import Any

from environments.episode import workspaces
from environments.episode.items import PickledItem
from environments.episode.reward_workers.inheritance import MODEL_CLIENTS
from environments.episode.reward_workers.parent_state import Fetched, ParentState
from sandboxes.interface import SandboxSpec

_BLOCKS = ("managed_server", "dedicated_server")


class Relay:
    def __init__(self, state: ParentState, item: PickledItem) -> None:
        self._state, self._item = state, item
        self._opened: dict[int, Any] = {}
        self.blocks = AsyncExitStack()
        """To be closed when the reward ends."""

    async def fetch(self, name: str, token: Any) -> Fetched:
        return self._state.fetch(name, token)

    async def read_item(self, offset: int, size: int) -> bytes:
        return bytes(self._item.data[offset : offset + size])

    async def use_workspace(
        self,
        task_id: str,
        method: str,
        args: tuple[Any, ...],
        spec: SandboxSpec | None,
        overrides: Mapping[str, Any] | None,
    ) -> Any:
        if spec:
            workspaces.set_spec(task_id, spec)
        if overrides:
            workspaces.standalone().overrides[task_id] = overrides
        return await getattr(workspaces.get(task_id), method)(*args)

    async def configure_sandboxes(self, *settings: Any) -> None:
        workspaces.configure(*settings)

    async def close_sandboxes(self) -> None:
        await asyncio.to_thread(workspaces.close_all)

    async def attribute(self, key: int, name: str) -> tuple[str, Any]:
        """How `Remote` should treat it, and its value unless it is a method."""
        value = getattr(self._client(key), name)
        if name in _BLOCKS:
            return "block", None
        if inspect.isroutine(value):
            return "async" if inspect.iscoroutinefunction(value) else "plain", None
        if isinstance(value, list) and value and isinstance(value[0], MODEL_CLIENTS):
            return "clients", list(map(self._key, value))
        return "value", value

    async def call(self, key: int, name: str, args: tuple[Any, ...], named: dict[str, Any]) -> Any:
        value = getattr(self._client(key), name)(*args, **named)
        return await value if inspect.isawaitable(value) else value

    async def enter(self, key: int, name: str) -> int:
        return self._key(await self.blocks.enter_async_context(getattr(self._client(key), name)()))

    def _key(self, client: Any) -> int:
        self._opened[id(client)] = client
        return id(client)

    def _client(self, key: int) -> Any:
        return self._opened[key] if key in self._opened else self._state.clients[key]
