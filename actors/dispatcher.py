"""Sends episodes to episode workers.

A group stays on one engine, for its prefix cache, and on one sandbox pool, for its set-up.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from dataclasses import replace
from typing import Any

import cloudpickle

from actors.calls import ClusterError, Peer
from actors.environment_host import Collected
from environments.outcome import Lost, Outcome
from environments.task import Task

OWN_EVALUATION_SECONDS = 48 * 3600


class _LeastBusy:
    def __init__(self, count: int) -> None:
        self._loads = dict.fromkeys(range(count), 0)

    @contextmanager
    def take(self) -> Iterator[int]:
        index = min(self._loads, key=self._loads.__getitem__)
        self._loads[index] = self._loads.pop(index) + 1  # Now last, so ties go round in turn.
        try:
            yield index
        finally:
            self._loads[index] -= 1


class Dispatcher:
    def __init__(
        self,
        workers: Sequence[Peer],
        pools: Sequence[Peer],
        hosts: Sequence[Peer],
        engines: int,
        episode_timeout: float,
    ) -> None:
        self._workers, self._pools, self._hosts = workers, pools, hosts
        self._host_loads = _LeastBusy(len(hosts))
        self._worker_loads = _LeastBusy(len(workers))
        self._pool_loads = _LeastBusy(len(pools))
        self._engine_loads = _LeastBusy(engines)
        self._episode_timeout = episode_timeout

    @asynccontextmanager
    async def group(
        self, task: Task, group_id: str
    ) -> AsyncIterator[Callable[[], Awaitable[Outcome]]]:
        """Gives a function that plays one episode of the task each time it is called."""
        packed = replace(task, item=cloudpickle.dumps(task.item))

        async def play() -> Outcome:
            with self._worker_loads.take() as worker:
                try:
                    return await self._workers[worker].call(
                        "play", packed, group_id, engine, pool, timeout=self._episode_timeout
                    )
                except ClusterError as error:
                    return Lost("worker", str(error), error.details)

        with self._engine_loads.take() as engine, self._pool_loads.take() as pool:
            yield play
        # Not awaited: the snapshot expires by itself if this never arrives.
        self._pools[pool].handle.end_group.remote(group_id)

    async def collect(self, task: Task, size: int) -> Collected:
        """Has the task's environment build the group itself."""
        item, seconds = cloudpickle.dumps(task.item), self._episode_timeout
        with self._host_loads.take() as index:
            host = self._hosts[index]
            try:
                return await host.call(
                    "collect", task.env, item, seconds, timeout=seconds + host.timeout
                )
            except ClusterError as error:
                return Collected(lost=[Lost("worker", str(error), error.details)] * size)

    async def own_evaluation(self, env: int) -> tuple[dict[str, float], list[Any]]:
        return await self._hosts[0].call("evaluate", env, timeout=OWN_EVALUATION_SECONDS)
