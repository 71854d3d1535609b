"""Makes a Ray actor of a plain class, so that whatever its methods raise reaches the caller.

Left to Ray, an exception that does not pickle or unpickle loses its message or looks like a death.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import ray

from actors.rpc.batching import ASYNC_FAILURES, RemoteError
from rollout_packages import PinsOnUnpickling


def remote_class(actor: type) -> Any:
    """Wraps and does not subclass, so that the actor's calls to itself raise what they would."""

    def __init__(self: Any) -> None:
        self._actor = actor()

    methods = inspect.getmembers(actor, inspect.isfunction)
    members = {name: _forward(name, method) for name, method in methods if name[0] != "_"}
    members |= {"__init__": __init__, "__module__": actor.__module__}
    # Ray puts the user's folder first on a worker's path. This class is the first that it loads.
    return ray.remote(type(actor.__name__, (PinsOnUnpickling,), members))


def _forward(name: str, method: Callable[..., Any]) -> Any:
    # These leave SystemExit alone, since that is how a SIGTERM ends the main thread.
    def call(self: Any, *args: Any, **options: Any) -> Any:
        try:
            return getattr(self._actor, name)(*args, **options)
        except Exception as error:
            raise RemoteError.wrap(error) from None

    def stream(self: Any, *args: Any, **options: Any) -> Iterator[Any]:
        try:
            yield from getattr(self._actor, name)(*args, **options)
        except Exception as error:
            raise RemoteError.wrap(error) from None

    async def call_async(self: Any, *args: Any, **options: Any) -> Any:
        try:
            return await getattr(self._actor, name)(*args, **options)
        except ASYNC_FAILURES as error:
            raise RemoteError.wrap(error) from None

    if inspect.iscoroutinefunction(method):
        return functools.wraps(method)(call_async)
    return functools.wraps(method)(stream if inspect.isgeneratorfunction(method) else call)
