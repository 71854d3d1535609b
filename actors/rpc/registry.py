"""Who is at work in a run, as the driver last told an actor."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

from actors.rpc.batching import Line
from actors.rpc.handle import ClusterError, Peer

Role = Literal[
    "engine",
    "sandbox pool",
    "parser worker",
    "reward actor",
    "episode worker",
    "environment",
    "snapshot keeper",
    "generate server",
]
Listing = Mapping[Role, Sequence[Peer]]

BATCHED: tuple[Role, ...] = ("engine", "sandbox pool", "reward actor")
"""Those that episodes call, many at once."""
SHUN_SECONDS = 10
"""After a failed call. The driver soon lists a peer no more, unless only the network faltered."""
POLL_SECONDS = 0.05


class Directory:
    """It polls rather than waits on events, since users' code reads it from loops of its own."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._listing: Listing = {}
        self._named: dict[str, Peer] = {}

    def update(self, listing: Listing) -> None:
        # Known peers are kept, with what this process has found out about them.
        named = {p.name: self._named.get(p.name, p) for peers in listing.values() for p in peers}
        for role, peers in listing.items():
            for peer in peers:
                known = named[peer.name]
                known.leaving = peer.leaving
                if role in BATCHED and known.handle and not known.line:
                    known.line = Line(known.handle)
        self._named = named
        self._listing = {role: [named[p.name] for p in peers] for role, peers in listing.items()}

    def get(self, name: str | None) -> Peer | None:
        return self._named.get(name or "")

    def at_work(self, role: Role, near: str | None = None) -> list[Peer]:
        """Those on the node `near`, if it has any."""
        peers = list(filter(takes_work, self._listing.get(role, ())))
        return [peer for peer in peers if peer.node == near] or peers

    async def wait_for(self, role: Role, near: str | None = None) -> list[Peer]:
        return await self._wait(lambda: self.at_work(role, near), f"no {role} was at work")

    async def find(self, name: str) -> Peer:
        """A call can overtake the listing that brings the name."""
        (peer,) = await self._wait(
            lambda: [known] if (known := self.get(name)) else [], f"{name} is gone", SHUN_SECONDS
        )
        return peer

    async def _wait(
        self, look: Callable[[], list[Peer]], complaint: str, seconds: float | None = None
    ) -> list[Peer]:
        seconds = seconds or self._timeout
        deadline = time.monotonic() + seconds
        while not (peers := look()):
            if time.monotonic() > deadline:
                raise ClusterError(f"{complaint} after {seconds:g} s")
            await asyncio.sleep(POLL_SECONDS)
        return peers


def takes_work(peer: Peer) -> bool:
    failed = peer.died_at is not None and time.monotonic() - peer.died_at < SHUN_SECONDS
    return not (failed or peer.leaving)
