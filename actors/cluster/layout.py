"""Decides how many actors of each role belong on each node, as nodes come and go."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle, islice

from actors.rpc.registry import Role

RESOURCE_SHARE = 0.001
"""A role's resource marks a node rather than rations it, so any number of actors fit."""


@dataclass(frozen=True)
class Node:
    id: str
    address: str
    resources: Mapping[str, float]
    free_gpus: float = 0


@dataclass(frozen=True)
class Demand:
    """What an actor asks of its node."""

    resource: str | None
    gpus: float = 0
    node: str | None = None

    def bundle(self) -> dict[str, float]:
        amounts = {self.resource: RESOURCE_SHARE, "GPU": self.gpus}
        return {name: amount for name, amount in amounts.items() if name and amount}

    def fits(self, offered: Mapping[str, float]) -> bool:
        marked = self.resource is None or offered.get(self.resource, 0) > 0
        return marked and offered.get("GPU", 0) >= self.gpus

    def room_on(self, node: Node) -> float:
        if not self.fits(node.resources) or self.node not in (None, node.id):
            return 0
        return math.floor(node.free_gpus / self.gpus + 1e-6) if self.gpus else math.inf

    def __str__(self) -> str:
        resource = f"the resource '{self.resource}'" if self.resource else ""
        return " and ".join(filter(None, [resource, f"{self.gpus:g} GPU" if self.gpus else ""]))


class Layout:
    """For one kind of node. The first role leads, and each of its nodes has the others too."""

    def __init__(
        self,
        demand: Demand,
        counts: Mapping[Role, int],
        most: int | None = None,
        takes_joiners: bool = True,
    ) -> None:
        self.demand, self.most = demand, most
        self.counts = {role: count for role, count in counts.items() if count}
        self.lead, self.least = next(iter(self.counts.items()))
        self.sites: dict[str, dict[Role, int]] = {}
        """By node id, the oldest first."""
        self.wants_more = False
        self._takes_joiners = takes_joiners
        self._seen: set[str] = set()

    @property
    def size(self) -> int:
        return sum(site[self.lead] for site in self.sites.values())

    def wanted(self, role: Role) -> dict[str, int]:
        return {node: site[role] for node, site in self.sites.items()}

    def settle(self, nodes: Sequence[Node]) -> bool:
        """Deals out the configured counts. False if the nodes have too little room."""
        seats = [n for turn in range(self.least) for n in nodes if self.demand.room_on(n) > turn]
        if len(seats) < self.least:
            return False
        leads = [node.id for node in seats[: self.least]]
        chosen = list(dict.fromkeys(leads))
        for role, count in self.counts.items():
            dealt = leads if role == self.lead else list(islice(cycle(chosen), count))
            for node in chosen:
                self.sites.setdefault(node, {})[role] = max(1, dealt.count(node))
        self._full_site, self._model_node = self.sites[chosen[0]], seats[0]
        self._seen = {node.id for node in nodes}
        return True

    def update(self, nodes: Sequence[Node]) -> None:
        """Gives up nodes that are gone. Takes those that joined, and idle ones that it needs."""
        usable = {node.id: node for node in nodes}
        self.sites = {node: site for node, site in self.sites.items() if node in usable}
        for node in nodes:
            if node.id in self.sites or not (room := self.demand.room_on(node)):
                continue
            joined = self._takes_joiners and node.id not in self._seen
            limit = (self.most or math.inf) if joined or self.wants_more else self.least
            share = room if self.demand.gpus else self._full_site[self.lead]
            if (leads := int(min(share, limit - self.size))) > 0:
                self.sites[node.id] = self._full_site | {self.lead: leads}
                self.wants_more = False
            self._seen.add(node.id)

    def size_without_newest(self) -> int:
        return sum(site[self.lead] for site in list(self.sites.values())[:-1])

    def give_up_newest(self) -> None:
        self.sites.popitem()

    def nodes_to_ask_for(self) -> list[dict[str, float]]:
        """All that it should have, each as the resources of a whole node."""
        missing = math.ceil(max(0, self.least - self.size) / self._full_site[self.lead])
        if self.demand.node or not (missing or self.most):
            return []
        names = [self.demand.resource, "GPU" if self.demand.gpus else None]
        offered = self._model_node.resources
        shape = {name: offered[name] for name in names if name} or {"CPU": offered.get("CPU", 1)}
        return [shape] * (len(self.sites) + max(missing, self.wants_more))
