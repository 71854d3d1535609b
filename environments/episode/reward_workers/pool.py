"""Lends an environment's reward workers, one job each at a time.

A worker that fails or passes its timeout is killed with all that it started, and costs only its own
job. The pool grows while its workers wait, and hardly at all while they compute, so quick rewards
need few processes. It ends with the event loop that it was made on.
"""

import asyncio
import hashlib
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

from environments.episode.items import LARGE_BYTES, BadItem, PickledItem, pickled
from environments.episode.reward_workers.fork_server import ForkServer
from environments.episode.reward_workers.handle import Handle
from environments.episode.reward_workers.inheritance import Inheritance
from environments.episode.reward_workers.item_stream import ItemTicket
from environments.episode.reward_workers.origins import users_classes
from environments.episode.reward_workers.parent_state import ParentState
from environments.episode.reward_workers.relay import Relay
from environments.episode.reward_workers.stand_ins import Remote
from environments.episode.reward_workers.wire import WAY_OUT, Codec
from environments.episode.reward_workers.worker import Done, work

QUICK_SECONDS = 0.02
"""A job is given this long to end before it is taken to be waiting for something."""
SPIN_SECONDS = 2
"""A job that computes for longer no longer keeps others from starting."""
IDLE_SECONDS = 120
FORK_SECONDS = 300

_pools: dict[tuple[int, asyncio.AbstractEventLoop], "Pool"] = {}


class WorkerDied(Exception):
    """Its message says how, as in "was killed by SIGSEGV"."""


class Overdue(Exception):
    def __init__(self, asleep: bool) -> None:
        self.asleep = asleep
        """It was waiting, and not for anything that it had asked of the parent."""


def pool_of(env: Any, most: int) -> "Pool":
    """Forks on first use, when `setup` has run."""
    key = id(env), asyncio.get_running_loop()
    if key not in _pools or _pools[key].closed:
        _pools[key] = Pool(env, most)
    return _pools[key]


class Pool:
    def __init__(self, env: Any, most: int) -> None:
        self._loop, self._most = asyncio.get_running_loop(), most
        self._cores = len(os.sched_getaffinity(0))
        inheritance = Inheritance(env)
        self._codec = Codec(inheritance.by_id)
        self._state = ParentState(env, self._codec, inheritance.clients)

        def prepare(control: int) -> None:
            inheritance.take_over(control)
            for client in inheritance.clients:
                Remote.replace(client)

        self._server = ForkServer(prepare, partial(work, env, inheritance, self._state.tokens()))
        inheritance.release()
        self._items: WeakValueDictionary[bytes, PickledItem] = WeakValueDictionary()
        self._idle: list[Handle] = []
        self._busy: set[Handle] = set()
        self._queue: deque[asyncio.Future[Handle]] = deque()
        self._next_look: asyncio.TimerHandle | None = None
        self._keeper = asyncio.create_task(self._retire_idle())
        self._keeper.add_done_callback(lambda _: self._close((id(env), self._loop)))
        self._warn_of_threads(env)

    @property
    def closed(self) -> bool:
        return self._server.closed

    async def run(
        self, function: Callable[..., Any], item: Any, *args: Any, timeout: float | None, hook: str
    ) -> Any:
        """Runs `function(env, item, *args)` in a worker. Raises its error, WorkerDied or Overdue.

        An item that is pickled already is unpickled there, and never in this process.
        """
        if not isinstance(item, PickledItem):
            item = self._pickle(item, hook)
        try:
            job = self._codec.dumps((function, ItemTicket.of(item, hook), args))
        except Exception as error:
            raise TypeError(f"an episode's result must pickle, but: {error}. {WAY_OUT}") from error
        worker, reusable = await self._borrow(), False
        try:
            done: Done = self._codec.loads(await self._run_on(worker, job, item, timeout))
            reusable = True
            self._state.merge(done.changes)
            self._server.preload(done.imported)
        finally:
            self._give_back(worker, reusable)
        for subject, problem in done.problems.items():
            self._state.warn(subject, problem)
        value, raised = self._codec.loads(done.answer)
        if raised is not None:
            raise raised
        return value

    def _pickle(self, item: Any, hook: str) -> PickledItem:
        """The rewards of a group share one large pickle, unless the item changed between them."""
        try:
            data = pickled(item, "item", "get_next_item or eval_items", self._codec.dumps)
        except BadItem as error:
            raise BadItem(f"{error}. It must, for {hook}. {WAY_OUT}") from error
        if len(data) <= LARGE_BYTES:
            return PickledItem(data)
        return self._items.setdefault(hashlib.sha256(data).digest(), PickledItem(data))

    async def _run_on(
        self, worker: Handle, job: bytes, item: PickledItem, timeout: float | None
    ) -> bytes:
        if not worker.child.pid.done():
            await asyncio.wait([worker.child.pid], timeout=FORK_SECONDS)
            if not worker.child.pid.done():
                self._server.close()
            worker.since = time.monotonic()
        running = asyncio.create_task(worker.run(job, Relay(self._state, item)))
        try:
            await asyncio.wait([running], timeout=timeout)
            if not running.done():
                raise Overdue(worker.is_stuck_by_itself())
        finally:
            running.cancel()
        if (done := running.result()) is None:
            raise WorkerDied(worker.child.ending.result())
        return done

    async def _borrow(self) -> Handle:
        turn: asyncio.Future[Handle] = self._loop.create_future()
        self._queue.append(turn)
        self._lend()
        try:
            return await turn
        except asyncio.CancelledError:
            if turn.done() and not turn.cancelled() and not turn.exception():
                self._give_back(turn.result(), reusable=True)
            raise

    def _give_back(self, worker: Handle, reusable: bool) -> None:
        self._busy.discard(worker)
        if reusable and not self.closed:
            worker.since = time.monotonic()
            self._idle.append(worker)
        else:
            worker.stop()
        self._lend()

    def _lend(self, may_fork: int | None = None) -> None:
        if may_fork is None:
            may_fork = min(self._cores, self._most) - len(self._busy)
        while self._queue:
            if self._queue[0].done():
                self._queue.popleft()
            elif self._idle and self._idle[-1].child.ending.done():
                self._idle.pop().stop()
            elif self._idle or may_fork > 0 or self.closed:
                may_fork -= 1
                self._serve(self._queue.popleft())
            else:
                self._next_look = self._next_look or self._loop.call_later(
                    QUICK_SECONDS, self._grow
                )
                return

    def _serve(self, turn: asyncio.Future[Handle]) -> None:
        try:
            worker = self._idle.pop() if self._idle else Handle(self._server.fork(), self._codec)
        except OSError as error:
            return turn.set_exception(WorkerDied(f"could not be started: {error.strerror}"))
        worker.since, worker.seen_waiting = time.monotonic(), False
        self._busy.add(worker)
        turn.set_result(worker)

    def _grow(self) -> None:
        self._next_look, now = None, time.monotonic()
        computing = 0
        for worker in self._busy:
            if not worker.seen_waiting and now - worker.since > QUICK_SECONDS:
                worker.seen_waiting = not worker.is_running()
            is_new = now - worker.since < SPIN_SECONDS or not worker.child.pid.done()
            computing += is_new and not worker.seen_waiting
        waiting = sum(worker.seen_waiting for worker in self._busy)
        # Where many wait, the next will too, so the pool may grow by half at a time.
        self._lend(min(max(self._cores, waiting // 2) - computing, self._most - len(self._busy)))

    async def _retire_idle(self) -> None:
        while not self.closed:
            await asyncio.sleep(IDLE_SECONDS / 4)
            oldest = time.monotonic() - IDLE_SECONDS
            while len(self._idle) > self._cores and self._idle[0].since < oldest:
                self._idle.pop(0).stop()

    def _close(self, key: tuple[int, asyncio.AbstractEventLoop]) -> None:
        if _pools.get(key) is self:
            del _pools[key]
        self._server.close()
        while self._idle:
            self._idle.pop().stop()

    def _warn_of_threads(self, env: Any) -> None:
        modules = {kind.__module__ for kind in users_classes(env)}
        for thread in threading.enumerate():
            code = getattr(thread, "_target", None) or type(thread)
            if getattr(code, "__module__", None) in modules:
                self._state.warn(f"the thread {thread.name}", "does not run in reward processes")
