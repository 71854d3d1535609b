"""Stand-ins that let the real handles reach actors in the test's own process."""

import asyncio
import inspect
from types import SimpleNamespace

from ray.exceptions import RayActorError

from actors.rpc.batching import RemoteError
from actors.rpc.handle import Handle


class InProcess:
    """Answers as a Ray actor does, until `killed` is set."""

    def __init__(self, actor):
        self.actor, self.killed = actor, False

    def __getattr__(self, name):
        async def remote(*args):
            if self.killed:
                raise RayActorError
            if name.startswith("__ray_"):
                return None
            try:
                answer = getattr(self.actor, name)(*args)
                return await answer if inspect.isawaitable(answer) else answer
            except Exception as error:
                raise RemoteError.wrap(error) from None

        return SimpleNamespace(remote=remote)

    def __bool__(self):
        return False  # A registry then opens no batching channel to it.


def handle_of(name, actor=None):
    return Handle(name, InProcess(actor), timeout=60, node="a")


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)
