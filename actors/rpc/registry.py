"""An actor's registry lists the run's live actors, as the driver last reported them."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

from actors.rpc.batching import Channel
from actors.rpc.handle import ClusterError, Handle, T

Role = Literal[
    "engine",
    "teacher",
    "sandbox pool",
    "parser worker",
    "reward actor",
    "episode worker",
    "environment",
    "snapshot keeper",
    "generate server",
]
Membership = Mapping[Role, Sequence[Handle]]

BATCHED: tuple[Role, ...] = ("engine", "sandbox pool", "reward actor")
"""Many episodes call these roles at once, so their calls are batched."""
COOLDOWN_SECONDS = 10
"""An actor is avoided this long after a failed call. If it did die, the driver soon delists it."""
POLL_SECONDS = 0.05


class Registry:
    """It polls rather than waits on events, since users' code reads it from loops of its own."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._membership: Membership = {}
        self._named: dict[str, Handle] = {}

    def update(self, membership: Membership) -> None:
        # Known handles are kept, so that this process remembers which actors it found dead.
        named = {a.name: self._named.get(a.name, a) for own in membership.values() for a in own}
        for role, actors in membership.items():
            for actor in actors:
                known = named[actor.name]
                known.draining = actor.draining
                if role in BATCHED and known.ray_actor and not known.channel:
                    known.channel = Channel(known.ray_actor)
        self._named = named
        self._membership = {role: [named[a.name] for a in own] for role, own in membership.items()}

    def get(self, name: str | None) -> Handle | None:
        return self._named.get(name or "")

    def ready(self, role: Role, near: str | None = None) -> list[Handle]:
        """Returns the role's available actors, or only those on the node `near` if it has any."""
        actors = list(filter(is_available, self._membership.get(role, ())))
        return [actor for actor in actors if actor.node == near] or actors

    async def wait_for(self, role: Role, near: str | None = None) -> list[Handle]:
        return await _poll(lambda: self.ready(role, near), f"no {role} was ready", self._timeout)

    async def find(self, name: str) -> Handle:
        """Waits briefly for the name, since a call can arrive before the update that lists it."""
        return await _poll(lambda: self.get(name), f"{name} is gone", COOLDOWN_SECONDS)


class Subscriber:
    """An actor that calls other actors inherits this, and creates its registry when it starts."""

    _registry: Registry

    async def update_registry(self, membership: Membership) -> None:
        self._registry.update(membership)


async def _poll(look: Callable[[], T | None], problem: str, seconds: float) -> T:
    deadline = time.monotonic() + seconds
    while not (found := look()):
        if time.monotonic() > deadline:
            raise ClusterError(f"{problem} after {seconds:g} s")
        await asyncio.sleep(POLL_SECONDS)
    return found


def is_available(actor: Handle) -> bool:
    failed = actor.died_at is not None and time.monotonic() - actor.died_at < COOLDOWN_SECONDS
    return not (failed or actor.draining)
