"""Calls between actors. Every wait has a deadline, and every failure names who failed."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from ray.exceptions import OwnerDiedError, RayActorError, RayError, RaySystemError, RayTaskError

from actors.rpc.batching import Line, Raised
from actors.worker_process import collect_garbage_less_often
from environments.outcome import EpisodeLost, Lost, Stage

BIRTH_RETRIES = 2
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
class Peer:
    """An actor, as its callers see it. It pickles, so actors can be handed each other."""

    name: str
    handle: Any
    timeout: float
    node: str = ""
    capacity: int = 0
    """A pool's, in sandboxes."""
    leaving: bool = False
    """It finishes what it has, and is given nothing new."""
    died_at: float | None = None
    """When this process found out, by its own clock."""
    line: Line | None = None
    """Batches this process's calls."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"died_at": None, "line": None}

    @property
    def dead(self) -> bool:
        return self.died_at is not None

    @property
    def is_at_work(self) -> bool:
        return not (self.dead or self.leaving)

    def mark_dead(self) -> None:
        self.died_at = time.monotonic()

    async def has_died(self) -> bool:
        """One that is too busy to answer has not."""
        if not self.dead:
            with suppress(ClusterError):
                await self.wait(self.handle.__ray_ready__.remote(), "ping", PING_SECONDS)
        return self.dead

    async def await_birth(self, create: Callable[[], Any], timeout: float) -> None:
        """Now and then a new Ray worker crashes in getenv, before it runs any code of ours."""
        for retries_left in reversed(range(BIRTH_RETRIES + 1)):
            try:
                first_call = self.handle.__ray_call__.remote(lambda _: collect_garbage_less_often())
                await self.wait(first_call, "start", timeout)
                return
            except ActorDied:
                if not retries_left:
                    raise
                self.handle, self.died_at = create(), None

    async def call(self, method: str, *args: Any, timeout: float | None = None) -> Any:
        """What the method raised is the `__cause__` of the ClusterError, if it can be pickled."""
        if self.line and self.line.loop is asyncio.get_running_loop():
            return await self.wait(self.line.call(method, args), method, timeout)
        return await self.wait(getattr(self.handle, method).remote(*args), method, timeout)

    def tell(self, method: str, *args: Any) -> None:
        """Waits for no answer, and minds no failure."""
        answer = getattr(self.handle, method).remote(*args).future()
        answer.add_done_callback(lambda done: done.exception())  # Or Ray prints it.

    async def wait(self, answer: Awaitable[Any], method: str, timeout: float | None = None) -> Any:
        seconds = timeout or self.timeout
        try:
            async with asyncio.timeout(seconds):
                return await answer
        except (Raised, RayError) as error:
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


def _raised(error: Raised | RayError) -> Raised | None:
    """Why a call failed whose actor lives on. None if the actor has died."""
    if isinstance(error, RayTaskError):
        if isinstance(error.cause, Raised):
            return error.cause
        # Ray failed around the method, as over an argument. Only `str` gives its traceback.
        raised = Raised.by(error.cause)
        raised.details = str(error)
        return raised
    if isinstance(error, RaySystemError) and error.traceback_str:  # The answer did not unpickle.
        return Raised(f"its answer cannot be read: {error.client_exc}", error.traceback_str)
    if isinstance(error, OwnerDiedError):  # Of an argument, since a caller owns its answers.
        return Raised.by(error)
    return error if isinstance(error, Raised) else None


@contextmanager
def loses_episode(stage: Stage) -> Iterator[None]:
    """A failed call in this block loses the episode to that stage."""
    try:
        yield
    except ClusterError as error:
        raise EpisodeLost(error.as_lost(stage)) from error
