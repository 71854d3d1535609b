"""Sends episodes to episode workers, as the sandbox pools have room.

Episodes queue here and not at a pool, so that a node that joins takes its share at once. A group
stays on one engine, for its prefix cache, and on one pool while that has room, for its set-up.
"""

import asyncio
import time
from collections import Counter
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import cloudpickle

from actors.episodes.environment_host import Collected
from actors.episodes.request import Order
from actors.rpc.handle import ActorDied, ClusterError, Peer
from actors.rpc.registry import Role
from actors.supervision.activity import Activity
from environments.outcome import Lost, Outcome, Scored
from environments.task import Task

OWN_EVALUATION_SECONDS = 48 * 3600
OWN_EVALUATION_TRIES = 3
GROUP_REWARD_TRIES = 3
GRACE_SECONDS = 120
"""A worker ends an episode at its deadline. This is for one that cannot."""


class Staff(Protocol):
    @property
    def at_work(self) -> list[Peer]: ...


@dataclass
class _Group:
    id: str
    task: Task
    engine: Peer | None = None
    pool: Peer | None = None
    pools_used: set[Peer] = field(default_factory=set)
    last_pools: dict[int, Peer] = field(default_factory=dict)
    """By episode, for those that have been tried."""


class Dispatcher:
    def __init__(
        self, crews: Mapping[Role, Staff], episode_timeout: float, activity: Activity
    ) -> None:
        self._crews, self._episode_timeout, self._activity = crews, episode_timeout, activity
        self._loads: Counter[Peer] = Counter()
        self._door = asyncio.Lock()
        self._changed = asyncio.Event()
        self._queued = 0
        self.saved_episodes: set[str] = set()
        """Those that an earlier driver left a snapshot of."""

    def wake(self) -> None:
        """Call it when an actor has come or gone."""
        self._changed.set()

    def sandbox_load(self) -> float:
        pools = self._at_work("sandbox pool")
        demand = self._queued + sum(self._loads[pool] for pool in pools)
        return demand / sum(pool.capacity for pool in pools) if pools else 0

    @asynccontextmanager
    async def group(
        self, task: Task, group_id: str
    ) -> AsyncIterator[Callable[[int], Awaitable[Outcome]]]:
        """Gives a function that plays the numbered episode, from its snapshot if it has one."""
        group = _Group(group_id, replace(task, item=cloudpickle.dumps(task.item)))

        async def play(episode: int) -> Outcome:
            while (outcome := await self._play(group, episode)) is None:
                pass  # A node that is leaving has handed it over.
            return outcome

        yield play
        if task.sandbox.setup:
            for pool in group.pools_used:
                pool.tell("end_group", group_id)  # If this never arrives, the set-up expires.

    def forget(self, group_ids: Iterable[str]) -> None:
        """Drops the snapshots of groups whose results are safe."""
        for keeper in self._at_work("snapshot keeper"):
            keeper.tell("forget", list(group_ids))

    async def forget_all(self) -> None:
        """For a job that is done. A death may have lost a `forget` on its way."""
        if "snapshot keeper" in self._crews:
            keeper = await self._wait_for(lambda: self._least_loaded("snapshot keeper"))
            with suppress(ClusterError):
                await keeper.call("forget", None)

    async def collect(self, task: Task, size: int) -> Collected:
        """Has the task's environment build the group itself."""
        item, seconds = cloudpickle.dumps(task.item), self._episode_timeout
        host = await self._wait_for(lambda: self._least_loaded("environment"))
        with self._loading(host):
            try:
                return await host.call(
                    "collect", task.env, item, seconds, timeout=seconds + host.timeout
                )
            except ClusterError as error:
                return Collected(lost=[error.as_lost("worker")] * size)

    async def score_group(
        self, task: Task, episodes: Sequence[Scored]
    ) -> list[tuple[float, dict[str, float]]] | Lost:
        """It touches no sandbox, so another actor may be asked when one dies."""
        item = cloudpickle.dumps(task.item)
        for _ in range(GROUP_REWARD_TRIES):
            actor = await self._wait_for(lambda: self._least_loaded("reward actor"))
            with self._loading(actor):
                try:
                    return await actor.call(
                        "score_group", task.env, item, episodes, timeout=self._episode_timeout
                    )
                except ClusterError as error:
                    lost = error.as_lost("worker")
            if not lost.by_death:
                break
        return lost

    async def own_evaluation(self, env: int) -> tuple[dict[str, float], list[Any]]:
        tries_left = OWN_EVALUATION_TRIES
        while True:
            host = await self._wait_for(lambda: self._least_loaded("environment"))
            try:
                return await host.call("evaluate", env, timeout=OWN_EVALUATION_SECONDS)
            except ActorDied:
                if not (tries_left := tries_left - 1):
                    raise

    async def _play(self, group: _Group, episode: int) -> Outcome | None:
        worker, pool = await self._queue(group, episode)
        if not (group.engine and group.engine.is_at_work):
            group.engine = self._least_loaded("engine")
        name = f"{group.id}-{episode}"
        resumes = episode in group.last_pools or name in self.saved_episodes
        self.saved_episodes.discard(name)
        group.last_pools[episode] = pool
        group.pools_used.add(pool)
        engine, seconds = group.engine.name if group.engine else None, self._episode_timeout
        order = Order(group.task, group.id, name, engine, pool.name, seconds, resumes)
        with self._loading(worker, pool, group.engine):
            try:
                outcome = await worker.call("play", order, timeout=seconds + GRACE_SECONDS)
            except ClusterError as error:
                outcome = error.as_lost("worker")
            # The worker may have heard of a pool's death before the driver has.
            if isinstance(outcome, Lost) and outcome.stage == "sandbox" and await pool.has_died():
                outcome = replace(outcome, by_death=True)
        return outcome

    async def _queue(self, group: _Group, episode: int) -> tuple[Peer, Peer]:
        began = time.monotonic()
        self._queued += 1
        try:
            return await self._wait_for(lambda: self._seat(group, episode))
        finally:
            self._queued -= 1
            self._activity.note_queued(time.monotonic() - began)

    def _seat(self, group: _Group, episode: int) -> tuple[Peer, Peer] | None:
        """A pool with room, and a worker on its node if there is one."""
        pool, failed_on = group.pool, group.last_pools.get(episode)
        if not (pool and pool.is_at_work and self._share(pool) < 1) or pool is failed_on:
            pools = self._at_work("sandbox pool")
            others = [other for other in pools if other is not failed_on] or pools
            pool = min(others, key=self._share, default=None)
            if pool is None or self._share(pool) >= 1:
                return None
        group.pool = pool
        worker = self._least_loaded("episode worker", near=pool.node)
        return (worker, pool) if worker else None

    async def _wait_for(self, find: Callable[[], Any]) -> Any:
        """In the order of arrival. The supervisor ends a run whose role stays vacant."""
        async with self._door:
            while not (found := find()):
                self._changed.clear()
                await self._changed.wait()
        return found

    def _at_work(self, role: Role) -> list[Peer]:
        return self._crews[role].at_work if role in self._crews else []

    def _least_loaded(self, role: Role, near: str | None = None) -> Peer | None:
        peers = self._at_work(role)
        nearby = [peer for peer in peers if peer.node == near]
        return min(nearby or peers, key=self._loads.__getitem__, default=None)

    def _share(self, pool: Peer) -> float:
        return self._loads[pool] / pool.capacity

    @contextmanager
    def _loading(self, *peers: Peer | None) -> Iterator[None]:
        loaded = [peer for peer in peers if peer]
        self._loads.update(loaded)
        try:
            yield
        finally:
            for peer in loaded:
                self._loads[peer] -= 1
                if not self._loads[peer]:
                    del self._loads[peer]
            self.wake()
