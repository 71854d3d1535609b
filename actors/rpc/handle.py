"""Calls an actor through its handle. Every wait has a deadline, and failures name the actor."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar, TypeVarTuple, overload

from ray.exceptions import OwnerDiedError, RayActorError, RayError, RaySystemError, RayTaskError

from actors.rpc.batching import Channel, RemoteError
from actors.worker_process import collect_garbage_less_often
from environments.outcome import EpisodeLost, Lost, Stage

T = TypeVar("T")
Ts = TypeVarTuple("Ts")
Method = Callable[[Any, *Ts], T]
"""An actor's method, such as `Engine.sample`. mypy checks the call, and only its name is sent."""
AsyncMethod = Method[*Ts, Awaitable[T]]
SPAWN_RETRIES = 2
PING_SECONDS = 5


class ClusterError(Exception):
    """The cluster lacks something, or an actor failed, died or did not answer."""

    def __init__(self, message: str, details: str = "") -> None:
        super().__init__(message)
        self.details = details

    def as_lost(self, stage: Stage) -> Lost:
        return Lost(stage, str(self), self.details, by_death=isinstance(self, ActorDied))


class ActorDied(ClusterError):
    pass


class NoAnswer(ClusterError):
    pass


@dataclass(eq=False)
class Handle:
    """Callers reach an actor through its handle. It pickles, so it can be sent to other actors."""

    name: str
    ray_actor: Any
    timeout: float
    node: str = ""
    capacity: int = 0
    """This is how many sandboxes the actor may hold, if it is a pool."""
    draining: bool = False
    """A draining actor finishes its work in flight, and is given nothing new."""
    died_at: float | None = None
    """This is when this process learnt of the death, by its own clock."""
    channel: Channel | None = None
    """If set, it batches this process's calls."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"died_at": None, "channel": None}

    @property
    def dead(self) -> bool:
        return self.died_at is not None

    @property
    def is_ready(self) -> bool:
        return not (self.dead or self.draining)

    def mark_dead(self) -> None:
        self.died_at = time.monotonic()

    async def has_died(self) -> bool:
        """Pings the actor. One that is too busy to answer counts as alive."""
        if not self.dead:
            with suppress(ClusterError):
                await self.wait(self.ray_actor.__ray_ready__.remote(), "ping", PING_SECONDS)
        return self.dead

    async def wait_until_alive(self, create: Callable[[], Any], timeout: float) -> None:
        """Retries, since a new Ray worker sometimes crashes in getenv before it runs our code."""
        for retries_left in reversed(range(SPAWN_RETRIES + 1)):
            try:
                run = self.ray_actor.__ray_call__.remote
                await self.wait(run(lambda _: collect_garbage_less_often()), "start", timeout)
                return
            except ActorDied:
                if not retries_left:
                    raise
                self.ray_actor, self.died_at = create(), None

    @overload
    async def call(self, method: AsyncMethod[*Ts, T], *args: *Ts, timeout: float = 0) -> T: ...
    @overload
    async def call(self, method: Method[*Ts, T], *args: *Ts, timeout: float = 0) -> T: ...
    async def call(self, method: Method[*Ts, Any], *args: *Ts, timeout: float = 0) -> Any:
        """What the method raised is the `__cause__` of the ClusterError, if it can be pickled."""
        name = method.__name__
        if self.channel and self.channel.loop is asyncio.get_running_loop():
            return await self.wait(self.channel.call(name, args), name, timeout)
        return await self.wait(self.submit(method, *args), name, timeout)

    def submit(self, method: Method[*Ts, Any], *args: *Ts) -> Any:
        return getattr(self.ray_actor, method.__name__).remote(*args)

    def tell(self, method: Method[*Ts, Any], *args: *Ts) -> None:
        """Calls the method without waiting for its answer, and ignores any failure."""
        answer = self.submit(method, *args).future()
        answer.add_done_callback(lambda done: done.exception())  # Or Ray prints it.

    async def wait(self, answer: Awaitable[Any], method: str, timeout: float | None = None) -> Any:
        seconds = timeout or self.timeout
        try:
            async with asyncio.timeout(seconds):
                return await answer
        except (RemoteError, RayError) as error:
            if raised := _raised(error):
                message = f"{self.name} failed in {method}: {raised.summary}"
                raise ClusterError(message, raised.details) from raised.original()
            self.mark_dead()
            message = f"{self.name} died during {method}"
            if isinstance(error, RayActorError) and error.actor_init_failed:
                message += f": {str(error).strip().splitlines()[-1]}"
            raise ActorDied(message, str(error)) from None
        except TimeoutError:
            raise NoAnswer(f"{self.name} did not answer {method} in {seconds:g} s") from None


def _raised(error: RemoteError | RayError) -> RemoteError | None:
    """Returns why a call to a live actor failed, or None if the actor has died."""
    if isinstance(error, RayTaskError):
        if isinstance(error.cause, RemoteError):
            return error.cause
        # Ray failed around the method, as over an argument. Only `str` gives its traceback.
        raised = RemoteError.wrap(error.cause)
        raised.details = str(error)
        return raised
    if isinstance(error, RaySystemError) and error.traceback_str:  # The answer did not unpickle.
        return RemoteError(f"its answer cannot be read: {error.client_exc}", error.traceback_str)
    if isinstance(error, OwnerDiedError):  # Of an argument, since a caller owns its answers.
        return RemoteError.wrap(error)
    return error if isinstance(error, RemoteError) else None


@contextmanager
def loses_episode(stage: Stage) -> Iterator[None]:
    """A failed call in this block loses the episode to that stage."""
    try:
        yield
    except ClusterError as error:
        raise EpisodeLost(error.as_lost(stage)) from error
