"""Sends each episode to an episode worker once a sandbox pool has capacity for it.

Episodes queue here and not at a pool, so that a node that joins takes its share at once. A group
stays on one engine for its prefix cache, and on one pool, until that is full, for its set-up.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from actors.episodes.environment_host import EnvironmentHost
from actors.episodes.loads import Loads
from actors.episodes.parcels import Parcel, call_with
from actors.episodes.request import EpisodeRequest
from actors.episodes.reward_actor import RewardActor
from actors.episodes.sandbox_host import SandboxHost
from actors.episodes.snapshot_keeper import SnapshotKeeper
from actors.episodes.worker import EpisodeWorker
from actors.rpc.handle import ActorDied, ClusterError, Handle, T
from actors.rpc.registry import Role
from actors.supervision.activity import Activity
from actors.supervision.actor_group import ActorGroup
from environments.episode.forks import WHOLE, Fork, Leg
from environments.episode.items import BadItem, pickled
from environments.episode.scoring import GroupRewards
from environments.outcome import Lost, Outcome, Scored
from environments.scheduling.deadlines import deadline_for
from environments.scheduling.groups import SINGLE, Collected, RunEpisode
from environments.task import Task
from environments.token_arrays import converted, owned
from sandboxes.interface import SandboxSpec

OWN_EVALUATION_SECONDS = 48 * 3600
OWN_EVALUATION_TRIES = 3
GROUP_REWARD_TRIES = 3
ON_POOL = ("sandbox", "reward")
"""The stages that fail if the episode's pool dies."""
GRACE_SECONDS = 120
"""A worker ends an episode at its deadline. The driver waits this much longer in case it hangs."""


@dataclass
class _Group:
    id: str
    task: Task
    item: Parcel
    sandbox: Parcel
    pickled_task: bytes
    engine: Handle | None = None
    pool: Handle | None = None
    pools_used: set[Handle] = field(default_factory=set)
    last_pools: dict[str, Handle] = field(default_factory=dict)
    """This maps each episode or leg that has been tried to the pool of its last attempt."""


class Dispatcher:
    def __init__(self, actors: dict[Role, ActorGroup], timeout: float, activity: Activity) -> None:
        self._actors, self._episode_timeout, self._activity = actors, timeout, activity
        self._loads = Loads(actors)
        self._queue_lock = asyncio.Lock()
        self._changed = asyncio.Event()
        self._queued = 0
        self.saved_episodes: set[str] = set()
        """An earlier driver left a snapshot of these episodes."""

    def wake(self) -> None:
        """Wakes the queued episodes. Call it when an actor has started, drained or died."""
        self._loads.refresh()
        self._changed.set()

    def sandbox_load(self) -> float:
        pools = self._loads.ready("sandbox pool")
        demand = self._queued + sum(self._loads.calls[pool] for pool in pools)
        return demand / sum(pool.capacity for pool in pools) if pools else 0

    @asynccontextmanager
    async def group(self, task: Task, group_id: str) -> AsyncIterator[RunEpisode]:
        """Yields a function that runs the numbered episode, from its snapshot if it has one."""
        group = _pack(task, group_id)

        async def run(episode: int, leg: Leg = WHOLE) -> Outcome | Fork:
            if isinstance(group, Lost):
                return group
            name = f"{group.id}-{episode}" + (f".{leg.start.id}" if leg.start else "")
            while (outcome := await self._attempt(group, name, leg)) is None:
                pass  # A draining node saved a snapshot, so the episode resumes on another.
            return outcome

        yield run
        if task.sandbox.setup and not isinstance(group, Lost):
            for pool in group.pools_used:  # If this never arrives, the set-up expires.
                pool.tell(SandboxHost.end_group, group_id)

    def forget(self, group_ids: Iterable[str]) -> None:
        """Drops the snapshots of groups whose results are safe."""
        for keeper in self._loads.ready("snapshot keeper"):
            keeper.tell(SnapshotKeeper.forget, list(group_ids))

    async def forget_all(self) -> None:
        """Drops every snapshot when a job is done, since a death may have lost a `forget`."""
        if "snapshot keeper" in self._actors:
            keeper = await self._wait_for(lambda: self._loads.least_loaded("snapshot keeper"))
            with suppress(ClusterError):
                await keeper.call(SnapshotKeeper.forget, None)

    async def collect(self, task: Task, size: int) -> Collected:
        """Has the task's environment build the group itself."""
        if isinstance(item := _item_of(task), Lost):
            return Collected(lost=[item] * size)
        seconds = self._episode_timeout
        host = await self._wait_for(lambda: self._loads.least_loaded("environment"))
        with self._loading(host):
            try:
                args, timeout = (task.env, item, seconds), seconds + host.timeout
                collected = await call_with(
                    [item], host, EnvironmentHost.collect, *args, timeout=timeout
                )
            except ClusterError as error:
                return Collected(lost=[error.as_lost("worker")] * size)
        return replace(collected, groups=[converted(group, owned) for group in collected.groups])

    async def score_group(self, task: Task, episodes: Sequence[Scored]) -> GroupRewards | Lost:
        """Scores a whole group. It touches no sandbox, so it is retried if the actor dies."""
        if isinstance(item := _item_of(task), Lost):
            return item
        args, seconds = (task.env, item, episodes), self._episode_timeout
        for _ in range(GROUP_REWARD_TRIES):
            actor = await self._wait_for(lambda: self._loads.least_loaded("reward actor"))
            with self._loading(actor):
                try:
                    return await call_with(
                        [item], actor, RewardActor.score_group, *args, timeout=seconds
                    )
                except ClusterError as error:
                    lost = error.as_lost("worker")
            if not lost.by_death:
                break
        return lost

    async def own_evaluation(self, env: int) -> tuple[dict[str, float], list[Any]]:
        tries_left, seconds = OWN_EVALUATION_TRIES, OWN_EVALUATION_SECONDS
        while True:
            host = await self._wait_for(lambda: self._loads.least_loaded("environment"))
            try:
                return await host.call(EnvironmentHost.evaluate, env, timeout=seconds)
            except ActorDied:
                if not (tries_left := tries_left - 1):
                    raise

    async def _attempt(self, group: _Group, name: str, leg: Leg) -> Outcome | Fork | None:
        worker, pool = await self._queue(group, name)
        if not (group.engine and group.engine.is_ready):
            group.engine = self._loads.least_loaded("engine")
        resumes = name in group.last_pools or name in self.saved_episodes
        self.saved_episodes.discard(name)
        group.last_pools[name] = pool
        group.pools_used.add(pool)
        engine = group.engine.name if group.engine else None
        seconds = deadline_for(group.task, self._episode_timeout)
        start = Parcel.of(leg.start.snapshot) if leg.start else None
        where = group.task, group.id, name, engine, pool.name
        parcels = group.item, group.sandbox, start
        request = EpisodeRequest(*where, seconds, resumes, *parcels, leg.stop, group.pickled_task)
        stored = [parcel for parcel in parcels if parcel and parcel.digest]
        timeout = seconds + GRACE_SECONDS
        with self._loading(worker, pool, group.engine):
            try:
                outcome = await call_with(
                    stored, worker, EpisodeWorker.run_episode, request, timeout=timeout
                )
            except ClusterError as error:
                outcome = error.as_lost("worker")
            # The worker may have heard of a pool's death before the driver has. A reward that
            # waited for a frozen pool has run out of time through no fault of its own.
            if isinstance(outcome, Lost) and outcome.stage in ON_POOL and await pool.has_died():
                outcome = replace(outcome, stage="sandbox", by_death=True)
        # A batched call's answer is a copy already.
        return outcome.converted(owned) if stored and isinstance(outcome, Scored) else outcome

    async def _queue(self, group: _Group, episode: str) -> tuple[Handle, Handle]:
        began = time.monotonic()
        self._queued += 1
        try:
            return await self._wait_for(lambda: self._assign(group, episode))
        finally:
            self._queued -= 1
            self._activity.note_queued(time.monotonic() - began)

    def _assign(self, group: _Group, episode: str) -> tuple[Handle, Handle] | None:
        """Picks a pool with capacity, and a worker on that pool's node if there is one."""
        pool, failed_on = group.pool, group.last_pools.get(episode)
        shares = self._loads.shares
        if not (pool and pool.is_ready and shares[pool] < 1) or pool is failed_on:
            pool = self._loads.emptiest_pool(avoided=failed_on)
            if pool is None or shares[pool] >= 1:
                return None
        group.pool = pool
        worker = self._loads.least_loaded("episode worker", near=pool.node)
        return (worker, pool) if worker else None

    async def _wait_for(self, find: Callable[[], T | None]) -> T:
        """Callers are served in order of arrival. The supervisor ends a run with an empty role."""
        async with self._queue_lock:
            while not (found := find()):
                self._changed.clear()
                await self._changed.wait()
        return found

    @contextmanager
    def _loading(self, *actors: Handle | None) -> Iterator[None]:
        self._loads.add(actors, 1)
        try:
            yield
        finally:
            self._loads.add(actors, -1)
            self._changed.set()


def _pack(task: Task, group_id: str) -> _Group | Lost:
    """A task that cannot travel loses its own episodes, and the run goes on."""
    hook = "eval_items" if task.name or group_id.startswith(SINGLE) else "get_next_item"
    if isinstance(item := _item_of(task, hook), Lost):
        return item
    timed = SandboxSpec(start_seconds=task.sandbox.start_seconds)
    bare = replace(task, item=None, sandbox=timed, labels={})
    try:
        sandbox = Parcel.of(pickled(task.sandbox, "spec", "sandbox_spec"))
        pickled_task = pickled(bare, "task", "format_prompt or make_task")
    except BadItem as error:
        return Lost.to(error, "agent")
    return _Group(group_id, bare, item, sandbox, pickled_task)


def _item_of(task: Task, hook: str = "get_next_item") -> Parcel | Lost:
    try:
        return Parcel.of(pickled(task.item, "item", hook))
    except BadItem as error:
        return Lost.to(error, "agent")
