"""Keeps the actors of one role alive, on the nodes where they belong.

An actor gets work only after it has started, and none after it dies or stops responding. Ray's
own restarts are not used, because a restarted engine would take requests before it had weights.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Any, Protocol

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from actors.config import ClusterConfig
from actors.rpc.handle import ActorDied, AsyncMethod, ClusterError, Handle, NoAnswer
from actors.rpc.registry import Role
from actors.rpc.remote_class import remote_class
from actors.rpc.status import Status
from environments.episode.user_code import cancel

log = logging.getLogger(__name__)

STATUS_SECONDS = 2.0
MAX_FAILED_STARTS = 4
"""After this many failed starts in a row, a node is no longer used."""
MAX_CALLS_IN_FLIGHT = 100_000
"""This is far above Ray's default for async actors, because the scheduler bounds the work."""


class Supervised(Protocol):
    def status(self) -> Any: ...

    def close(self) -> object: ...


@dataclass(frozen=True)
class ActorSpec:
    """Describes how to create, start and close the actors of one role."""

    role: Role
    actor_class: type[Supervised]
    options: Mapping[str, Any]
    start: Callable[[Handle], Awaitable[Any]]
    close_seconds: float = 3
    may_block: bool = False
    """The actor runs users' code on its event loop, so a slow status is no sign of a fault."""
    ping: AsyncMethod[None] | None = None
    """It answers only while the actor's own child processes do."""


class ActorGroup:
    def __init__(
        self,
        spec: ActorSpec,
        config: ClusterConfig,
        on_change: Callable[[Handle], None],
        on_status: Callable[[Role, Handle, Status], None],
    ) -> None:
        self.role, self._spec, self._config = spec.role, spec, config
        self._on_change, self._on_status = on_change, on_status
        self._remote = remote_class(spec.actor_class)
        self._numbers = count()
        self._tasks: dict[Handle, asyncio.Task[None]] = {}
        self._failed_starts: Counter[str] = Counter()
        self.started: list[Handle] = []
        """This includes the actors that are draining."""
        self.deaths = 0
        self.start_failure: ClusterError | None = None

    @property
    def ready(self) -> list[Handle]:
        return [actor for actor in self.started if actor.is_ready]

    @property
    def is_starting(self) -> bool:
        return len(self.started) < len(self._tasks)

    @property
    def bad_nodes(self) -> set[str]:
        return {node for node, fails in self._failed_starts.items() if fails >= MAX_FAILED_STARTS}

    def reconcile(self, wanted: Mapping[str, int]) -> None:
        """Spawns actors until each node has its count, and drains those on other nodes."""
        active = [actor for actor in self._tasks if not actor.draining]
        for node in (Counter(wanted) - Counter(actor.node for actor in active)).elements():
            self._spawn(node)
        # The last actors keep serving until a replacement is ready, even on a draining node.
        replaced = any(actor.node in wanted for actor in self.ready)
        for actor in active:
            if actor.node not in wanted and actor not in self.started:
                self._tasks[actor].cancel()
            elif actor.node not in wanted and replaced:
                actor.draining = True
                self._on_change(actor)

    async def ask_status(self, actor: Handle, timeout: float) -> Status:
        status = await actor.call(Supervised.status, timeout=timeout)
        self._on_status(self.role, actor, status)
        return status

    async def close(self) -> None:
        await asyncio.gather(*map(self._close, list(self._tasks)))
        await cancel(list(self._tasks.values()))

    def _spawn(self, node: str) -> None:
        on_node = NodeAffinitySchedulingStrategy(node, soft=False)
        options = {**self._spec.options, "scheduling_strategy": on_node}
        if asyncio.iscoroutinefunction(self._spec.actor_class.close):
            options["max_concurrency"] = MAX_CALLS_IN_FLIGHT
        create = self._remote.options(**options).remote
        name = f"{self.role} {next(self._numbers)}"
        actor = Handle(name, create(), self._config.call_timeout, node)
        self._tasks[actor] = task = asyncio.create_task(self._run_actor(actor, create))
        task.add_done_callback(lambda _: self._reap(actor))

    async def _run_actor(self, actor: Handle, create: Callable[[], Any]) -> None:
        try:
            await actor.wait_until_alive(create, self._config.start_timeout)
            await self._spec.start(actor)
        except ClusterError as error:
            self._failed_starts[actor.node] += 1
            self.start_failure = error
            if self.started or self.deaths or isinstance(error, ActorDied):
                log.warning(f"{error}".splitlines()[0])
            return
        del self._failed_starts[actor.node]
        self.started.append(actor)
        self._on_change(actor)
        try:
            await self._watch(actor)
        except ClusterError as error:
            if not actor.draining:
                self.deaths += 1
                log.warning(f"{_describe_failure(actor, error)}. Its work moves to other actors.")
        else:
            await self._close(actor)

    async def _watch(self, actor: Handle) -> None:
        """Polls until a draining actor is idle twice in a row, since a call may be on its way."""
        config, idle_in_a_row = self._config, 0
        timeout = config.call_timeout if self._spec.may_block else config.silence_timeout
        while idle_in_a_row < 2:
            await asyncio.sleep(STATUS_SECONDS)
            if actor.dead:
                raise ActorDied(actor.name)
            status = await self.ask_status(actor, timeout)
            if self._spec.ping:
                await actor.call(self._spec.ping, timeout=timeout)
            idle_in_a_row = idle_in_a_row + 1 if actor.draining and not status.in_flight else 0

    async def _close(self, actor: Handle) -> None:
        actor.draining = True
        with suppress(ClusterError):
            await actor.call(Supervised.close, timeout=self._spec.close_seconds)

    def _reap(self, actor: Handle) -> None:
        actor.mark_dead()
        ray.kill(actor.ray_actor)
        task = self._tasks.pop(actor)
        if not task.cancelled() and (error := task.exception()):
            self._failed_starts[actor.node] = MAX_FAILED_STARTS
            self.start_failure = ClusterError(f"{actor.name} could not start: {error!r}")
        if actor in self.started:
            self.started.remove(actor)
        self._on_change(actor)


def _describe_failure(actor: Handle, error: ClusterError) -> str:
    if isinstance(error, ActorDied | NoAnswer):
        return f"{actor.name} {'died' if isinstance(error, ActorDied) else 'stopped responding'}"
    return str(error).splitlines()[0]
