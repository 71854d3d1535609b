"""Keeps the actors of one role alive, on the nodes where they belong.

An actor takes work only once it has started, and no more once it has died or fallen silent. Ray's
own restarts are not used, because a restarted engine would take requests before it had weights.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from actors.config import ClusterConfig
from actors.rpc.handle import ActorDied, ClusterError, NoAnswer, Peer
from actors.rpc.registry import Role
from actors.rpc.remote_class import remote_class
from actors.rpc.status import Status

log = logging.getLogger(__name__)

STATUS_SECONDS = 2.0
MAX_FAILED_STARTS = 4
"""In a row on one node, which is then given up."""
MAX_CALLS_IN_FLIGHT = 100_000
"""Far above Ray's default for async actors. The scheduler is what bounds the work."""


@dataclass(frozen=True)
class Duties:
    """What makes an actor one of a role."""

    role: Role
    actor: Any
    options: Mapping[str, Any]
    start: Callable[[Peer], Awaitable[Any]]
    close_seconds: float = 3
    may_block: bool = False
    """It runs users' code on its event loop, so silence is no sign of a fault."""


class Crew:
    def __init__(
        self,
        duties: Duties,
        config: ClusterConfig,
        on_change: Callable[[Peer], None],
        on_status: Callable[[Role, Peer, Status], None],
    ) -> None:
        self.role, self._duties, self._config = duties.role, duties, config
        self._on_change, self._on_status = on_change, on_status
        self._remote = remote_class(duties.actor)
        self._numbers = count()
        self._lives: dict[Peer, asyncio.Task[None]] = {}
        self._failed_starts: Counter[str] = Counter()
        self.started: list[Peer] = []
        """Those that are leaving too."""
        self.deaths = 0
        self.start_failure: ClusterError | None = None

    @property
    def at_work(self) -> list[Peer]:
        return [peer for peer in self.started if peer.is_at_work]

    @property
    def is_starting(self) -> bool:
        return len(self.started) < len(self._lives)

    @property
    def bad_nodes(self) -> set[str]:
        return {node for node, fails in self._failed_starts.items() if fails >= MAX_FAILED_STARTS}

    def staff(self, wanted: Mapping[str, int]) -> None:
        """Hires and dismisses until each node has its count."""
        staying = [peer for peer in self._lives if not peer.leaving]
        for node in (Counter(wanted) - Counter(peer.node for peer in staying)).elements():
            self._hire(node)
        # The last ones serve on until they have a successor, however doomed their node is.
        relieved = any(peer.node in wanted for peer in self.at_work)
        for peer in staying:
            if peer.node not in wanted and peer not in self.started:
                self._lives[peer].cancel()
            elif peer.node not in wanted and relieved:
                peer.leaving = True
                self._on_change(peer)

    async def ask_status(self, peer: Peer, timeout: float) -> Status:
        status = await peer.call("status", timeout=timeout)
        self._on_status(self.role, peer, status)
        return status

    async def close(self) -> None:
        await asyncio.gather(*map(self._close, list(self._lives)))
        lives = list(self._lives.values())
        for life in lives:
            life.cancel()
        await asyncio.gather(*lives, return_exceptions=True)

    def _hire(self, node: str) -> None:
        options = {
            **self._duties.options,
            "scheduling_strategy": NodeAffinitySchedulingStrategy(node, soft=False),
        }
        if asyncio.iscoroutinefunction(self._duties.actor.close):
            options["max_concurrency"] = MAX_CALLS_IN_FLIGHT
        create = self._remote.options(**options).remote
        name = f"{self.role} {next(self._numbers)}"
        peer = Peer(name, create(), self._config.call_timeout, node)
        self._lives[peer] = life = asyncio.create_task(self._live(peer, create))
        life.add_done_callback(lambda _: self._bury(peer))

    async def _live(self, peer: Peer, create: Callable[[], Any]) -> None:
        try:
            await peer.await_birth(create, self._config.start_timeout)
            await self._duties.start(peer)
        except ClusterError as error:
            self._failed_starts[peer.node] += 1
            self.start_failure = error
            if self.started or self.deaths or isinstance(error, ActorDied):
                log.warning(f"{error}".splitlines()[0])
            return
        del self._failed_starts[peer.node]
        self.started.append(peer)
        self._on_change(peer)
        try:
            await self._watch(peer)
        except ClusterError as error:
            if not peer.leaving:
                self.deaths += 1
                log.warning(f"{_fate(peer, error)}. Its work goes on elsewhere.")
        else:
            await self._close(peer)

    async def _watch(self, peer: Peer) -> None:
        """Returns once a leaving actor has nothing in hand. Twice, as calls may be under way."""
        config, idle_in_a_row = self._config, 0
        patience = config.call_timeout if self._duties.may_block else config.silence_timeout
        while idle_in_a_row < 2:
            await asyncio.sleep(STATUS_SECONDS)
            if peer.dead:
                raise ActorDied(peer.name)
            status = await self.ask_status(peer, patience)
            idle_in_a_row = idle_in_a_row + 1 if peer.leaving and not status.in_hand else 0

    async def _close(self, peer: Peer) -> None:
        peer.leaving = True
        with suppress(ClusterError):
            await peer.call("close", timeout=self._duties.close_seconds)

    def _bury(self, peer: Peer) -> None:
        peer.mark_dead()
        ray.kill(peer.handle)
        life = self._lives.pop(peer)
        if not life.cancelled() and (error := life.exception()):
            self._failed_starts[peer.node] = MAX_FAILED_STARTS
            self.start_failure = ClusterError(f"{peer.name} could not start: {error!r}")
        if peer in self.started:
            self.started.remove(peer)
        self._on_change(peer)


def _fate(peer: Peer, error: ClusterError) -> str:
    if isinstance(error, ActorDied):
        return f"{peer.name} died"
    return f"{peer.name} fell silent" if isinstance(error, NoAnswer) else str(error).splitlines()[0]
