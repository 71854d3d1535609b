"""Decides how many actors of each role belong on each node, as nodes come and go."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice

from actors.rpc.registry import Role

RESOURCE_SHARE = 0.001
"""A role's resource only labels a node, so each actor takes a tiny share and any number fit."""


@dataclass(frozen=True)
class Node:
    id: str
    address: str
    resources: Mapping[str, float]
    free_gpus: float = 0


@dataclass(frozen=True)
class Demand:
    """This is what one actor needs from its node."""

    resource: str | None
    gpus: float = 0
    node: str | None = None

    def bundle(self) -> dict[str, float]:
        amounts = {self.resource: RESOURCE_SHARE, "GPU": self.gpus}
        return {name: amount for name, amount in amounts.items() if name and amount}

    def fits(self, offered: Mapping[str, float]) -> bool:
        marked = self.resource is None or offered.get(self.resource, 0) > 0
        return marked and offered.get("GPU", 0) >= self.gpus

    def capacity_on(self, node: Node) -> float:
        if not self.fits(node.resources) or self.node not in (None, node.id):
            return 0
        return math.floor(node.free_gpus / self.gpus + 1e-6) if self.gpus else math.inf

    def __str__(self) -> str:
        resource = f"the resource '{self.resource}'" if self.resource else ""
        return " and ".join(filter(None, [resource, f"{self.gpus:g} GPU" if self.gpus else ""]))


class Layout:
    """Places actors on one kind of node. Each node of the first (lead) role gets the others too."""

    def __init__(
        self,
        demand: Demand,
        counts: Mapping[Role, int],
        max_size: int | None = None,
        uses_new_nodes: bool = True,
    ) -> None:
        self.demand, self.max_size = demand, max_size
        self.counts = {role: count for role, count in counts.items() if count}
        self.lead, self.min_size = next(iter(self.counts.items()))
        self.sites: dict[str, dict[Role, int]] = {}
        """This maps each node's id to its actor counts, with the oldest node first."""
        self.wants_more = False
        self._uses_new_nodes = uses_new_nodes
        self._seen: set[str] = set()

    @property
    def size(self) -> int:
        return sum(site[self.lead] for site in self.sites.values())

    def needs_node(self, nodes: Sequence[Node]) -> bool:
        """Whether it asks for a node, once those that are gone are left out."""
        left = sum(self.sites[node.id][self.lead] for node in nodes if node.id in self.sites)
        return self.wants_more or left < self.min_size

    def wanted(self, role: Role) -> dict[str, int]:
        return {node: site[role] for node, site in self.sites.items()}

    def assign(self, nodes: Sequence[Node]) -> bool:
        """Spreads the configured counts over the nodes. Returns False if they lack capacity."""
        rounds = range(self.min_size)
        slots = [n for turn in rounds for n in nodes if self.demand.capacity_on(n) > turn]
        if len(slots) < self.min_size:
            return False
        leads = [node.id for node in slots[: self.min_size]]
        chosen = list(dict.fromkeys(leads))
        for role, count in self.counts.items():
            assigned = leads if role == self.lead else list(islice(cycle(chosen), count))
            for node in chosen:
                self.sites.setdefault(node, {})[role] = max(1, assigned.count(node))
        self._full_site, self._model_node = self.sites[chosen[0]], slots[0]
        self._seen = {node.id for node in nodes}
        return True

    def update(self, nodes: Sequence[Node]) -> None:
        """Drops nodes that are gone. Adds those that joined, and idle ones that it needs."""
        usable = {node.id: node for node in nodes}
        self.sites = {node: site for node, site in self.sites.items() if node in usable}
        for node in nodes:
            if node.id in self.sites or not (capacity := self.demand.capacity_on(node)):
                continue
            joined = self._uses_new_nodes and node.id not in self._seen
            limit = (self.max_size or math.inf) if joined or self.wants_more else self.min_size
            share = capacity if self.demand.gpus else self._full_site[self.lead]
            if (leads := int(min(share, limit - self.size))) > 0:
                self.sites[node.id] = self._full_site | {self.lead: leads}
                self.wants_more = False
            self._seen.add(node.id)

    def size_without_newest(self) -> int:
        return sum(site[self.lead] for site in list(self.sites.values())[:-1])

    def release_newest(self) -> None:
        self.sites.popitem()

    def nodes_to_ask_for(self) -> list[dict[str, float]]:
        """Returns every node that the layout should have, each as a whole node's resources."""
        missing = math.ceil(max(0, self.min_size - self.size) / self._full_site[self.lead])
        if self.demand.node or not (missing or self.max_size):
            return []
        names = [self.demand.resource, "GPU" if self.demand.gpus else None]
        offered = self._model_node.resources
        shape = {name: offered[name] for name in names if name} or {"CPU": offered.get("CPU", 1)}
        return [shape] * (len(self.sites) + max(missing, self.wants_more))


def left_for(
    layout: Layout, layouts: Sequence[Layout], nodes: Sequence[Node], taken: Mapping[str, float]
) -> list[Node]:
    """The nodes, less the GPUs meant for other layouts. Ray counts those only once in use."""

    def left(node: Node) -> Node:
        others = (other for other in layouts if other is not layout)
        meant = sum(o.demand.gpus * o.wanted(o.lead).get(node.id, 0) for o in others)
        rest = node.resources.get("GPU", 0) - taken.get(node.id, 0) - meant
        return replace(node, free_gpus=max(0, min(node.free_gpus, rest))) if meant else node

    return list(map(left, nodes))
