"""Sends many calls to an actor in one Ray call, since Ray's overhead exceeds most calls' work.

Calls that are made together are sent together, and each answer returns as soon as it is ready, so
a slow call delays no other. Each is pickled separately, so an unpicklable one fails alone.
"""

import asyncio
import pickle
import traceback
import uuid
from collections import defaultdict, deque
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import cloudpickle
import ray
from ray.exceptions import RayError

Message = tuple[int, bytes]
"""A message is a call's number, with the pickled call or its answer."""

ASYNC_FAILURES = (Exception, asyncio.CancelledError, SystemExit, KeyboardInterrupt)
"""An async actor's methods run off the main thread, so no signal is behind any of these."""


class RemoteError(Exception):
    """This wraps what a remote method raised, in a form that any process can unpickle."""

    def __init__(self, summary: str, details: str, pickled: bytes = b"") -> None:
        super().__init__(summary, details, pickled)
        self.summary, self.details, self._pickled = summary, details, pickled

    def __str__(self) -> str:
        return self.summary

    @classmethod
    def wrap(cls, error: BaseException) -> "RemoteError":
        summary, pickled = type(error).__name__, b""
        with suppress(Exception):
            summary += f": {error}"
        with suppress(Exception):
            pickled = cloudpickle.dumps(error)
        return cls(summary, "".join(traceback.format_exception(error)), pickled)

    def original(self) -> BaseException | None:
        """Returns the original exception, or None if it did not survive pickling."""
        with suppress(Exception):
            if isinstance(error := pickle.loads(self._pickled), BaseException):
                return error
        return None


class PicklesPlainly:
    """Marks an argument with no user's class in it. The standard pickler is faster on those."""


def pickled_call(method: str, args: tuple[Any, ...]) -> bytes:
    is_plain = all(isinstance(each, PicklesPlainly) for each in args)
    return bytes((pickle if is_plain else cloudpickle).dumps((method, args)))


@dataclass
class _Outbox:
    answers: list[Message] = field(default_factory=list)
    unanswered: int = 0
    waiters: deque[asyncio.Future[None]] = field(default_factory=deque)
    """Each open exchange has one. A spare one lets a lone call take one Ray call, not two."""

    def add(self, answer: Message) -> None:
        self.answers.append(answer)
        self.unanswered -= 1
        if len(self.answers) == 1:  # Or an exchange is on its way for them already.
            self._wake()
        while len(self.waiters) > self.unanswered:
            self._wake()

    async def take(self) -> list[Message]:
        if not self.answers:
            self.waiters.append(asyncio.get_running_loop().create_future())
            await self.waiters[-1]
        answers, self.answers = self.answers, []
        return answers

    def _wake(self) -> None:
        while self.waiters:
            if not (waiter := self.waiters.popleft()).done():
                return waiter.set_result(None)


class TakesBatches:
    """An async actor inherits from this class to accept batched calls."""

    def __init__(self) -> None:
        self._outboxes: dict[str, _Outbox] = defaultdict(_Outbox)
        self._answering: set[asyncio.Task[None]] = set()

    @ray.method(enable_task_events=False)
    async def exchange(self, caller: str, calls: list[Message]) -> list[Message]:
        """Starts the calls. Returns once there are answers, to these or to earlier ones."""
        outbox = self._outboxes[caller]
        outbox.unanswered += len(calls)
        for number, call in calls:
            task = asyncio.create_task(self._answer(outbox, number, call))
            self._answering.add(task)
            task.add_done_callback(self._answering.discard)
        return await outbox.take()

    async def _answer(self, outbox: _Outbox, number: int, call: bytes) -> None:
        try:
            method, args = pickle.loads(call)
            answer = cloudpickle.dumps((await getattr(self, method)(*args), None))
        except ASYNC_FAILURES as error:
            answer = pickle.dumps((None, RemoteError.wrap(error)))
        outbox.add((number, answer))


class Channel:
    """This is the caller's end of batching. It works only on the event loop that created it."""

    def __init__(self, ray_actor: Any) -> None:
        self.loop = asyncio.get_running_loop()
        self._ray_actor, self._name, self._numbers = ray_actor, uuid.uuid4().hex, count()
        self._unsent: list[Message] = []
        self._unanswered: dict[int, asyncio.Future[bytes]] = {}
        self._exchanges: set[asyncio.Task[None]] = set()

    async def call(self, method: str, args: tuple[Any, ...]) -> Any:
        """Raises RemoteError, or the RayError of an actor that has died."""
        number, call = next(self._numbers), pickled_call(method, args)
        if not self._unsent:
            self._start_exchange()
        self._unsent.append((number, call))
        answer = self._unanswered[number] = self.loop.create_future()
        try:
            pickled = await answer
        finally:
            del self._unanswered[number]
        try:
            value, raised = pickle.loads(pickled)
        except Exception as error:
            raise RemoteError.wrap(error) from error
        if raised:
            raise raised
        return value

    def _start_exchange(self) -> None:
        self._exchanges.add(self.loop.create_task(self._exchange()))

    async def _exchange(self) -> None:
        calls, self._unsent = self._unsent, []
        try:
            for number, pickled in await self._ray_actor.exchange.remote(self._name, calls):
                if (answer := self._unanswered.get(number)) and not answer.done():
                    answer.set_result(pickled)
        except RayError as error:
            for answer in self._unanswered.values():
                if not answer.done():
                    answer.set_exception(error)
        finally:
            self._exchanges.discard(asyncio.current_task())
        if not self._exchanges and not all(answer.done() for answer in self._unanswered.values()):
            self._start_exchange()
