"""Counts the calls that each actor has in flight, and finds the one with the fewest.

Who is ready is listed once for each change of the cluster, and not for each episode.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

from actors.rpc.handle import Handle
from actors.rpc.registry import Role
from actors.supervision.actor_group import ActorGroup

ANY_NODE = None


class Loads:
    def __init__(self, actors: Mapping[Role, ActorGroup]) -> None:
        self._actors = actors
        self._listed: dict[Role, dict[str | None, list[Handle]]] = {}
        self.calls: dict[Handle, int] = defaultdict(int)
        self.shares: dict[Handle, float] = defaultdict(float)
        """How much of each pool's capacity is taken."""

    def ready(self, role: Role) -> list[Handle]:
        return self._actors[role].ready if role in self._actors else []

    def refresh(self) -> None:
        self._listed.clear()
        for actor in [actor for actor, calls in self.calls.items() if not calls]:
            del self.calls[actor]
        for pool in [pool for pool, share in self.shares.items() if not share]:
            del self.shares[pool]

    def add(self, actors: Iterable[Handle | None], calls: int) -> None:
        for actor in filter(None, actors):
            self.calls[actor] += calls
            if actor.capacity:
                self.shares[actor] = self.calls[actor] / actor.capacity

    def least_loaded(self, role: Role, near: str | None = ANY_NODE) -> Handle | None:
        """Prefers the node `near`."""
        return self._choose(role, near, lambda a: min(a, key=self.calls.__getitem__, default=None))

    def emptiest_pool(self, avoided: Handle | None) -> Handle | None:
        """Returns `avoided` only if there is no other."""

        def emptiest(pools: list[Handle]) -> Handle | None:
            others = [pool for pool in pools if pool is not avoided] if avoided else pools
            return min(others or pools, key=self.shares.__getitem__, default=None)

        return self._choose("sandbox pool", ANY_NODE, emptiest)

    def _choose(
        self, role: Role, near: str | None, choose: Callable[[list[Handle]], Handle | None]
    ) -> Handle | None:
        # A failed call marks its actor dead before the supervisor tells of it.
        if (actor := choose(self._candidates(role, near))) and actor.is_ready:
            return actor
        del self._listed[role]
        return choose(self._candidates(role, near))

    def _candidates(self, role: Role, near: str | None) -> list[Handle]:
        if (by_node := self._listed.get(role)) is None:
            by_node = self._listed[role] = {ANY_NODE: list(self.ready(role))}
            for actor in by_node[ANY_NODE]:
                by_node.setdefault(actor.node, []).append(actor)
        return by_node.get(near) or by_node[ANY_NODE]
