"""Starts and stops actors as nodes join, drain and die, and logs any stage that has stalled."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping, Sequence

from actors.cluster.autoscale import Scaler
from actors.cluster.layout import Layout, Node, left_for
from actors.cluster.nodes import NodeRequests, usable_nodes
from actors.config import ClusterConfig
from actors.rpc.handle import ActorDied, ClusterError
from actors.rpc.registry import Role
from actors.supervision.activity import Activity
from actors.supervision.actor_group import ActorGroup
from actors.supervision.gauges import Gauges

log = logging.getLogger(__name__)

POLL_SECONDS = 1.0


class Supervisor:
    def __init__(
        self,
        groups: Mapping[Role, ActorGroup],
        layouts: Sequence[Layout],
        config: ClusterConfig,
        activity: Activity,
        gauges: Gauges,
        requests: NodeRequests | None = None,
    ) -> None:
        """What `requests` has asked for so far stands until every actor has started."""
        self._groups, self._layouts, self._config = groups, layouts, config
        self._activity, self._gauges = activity, gauges
        self._scaler = Scaler(layouts, config.scale_seconds)
        self._requests = requests or NodeRequests()
        self._empty_since: dict[Role, float] = {}
        self._stalled: set[str] = set()
        self.nodes: dict[str, Node] = {}
        """These are the nodes that are alive and not draining."""
        self.addresses: dict[str, str] = {}

    async def assign(self, gpus_taken: Mapping[str, float]) -> None:
        """Waits until the nodes have capacity for every actor, and then spawns them."""
        deadline = time.monotonic() + self._config.resource_timeout
        if not self._layouts:  # The trainer's nodes must be known all the same.
            await self._refresh_nodes(gpus_taken)
        for layout in self._layouts:
            while not layout.assign(
                left_for(layout, self._layouts, await self._refresh_nodes(gpus_taken), gpus_taken)
            ):
                if time.monotonic() > deadline:
                    need = f"{layout.min_size} {layout.lead}s, each of which needs {layout.demand}"
                    raise ClusterError(f"the cluster has no capacity for {need}")
                await asyncio.sleep(POLL_SECONDS)
        self._reconcile_groups()

    async def await_start(self, gpus_taken: Mapping[str, float]) -> None:
        """Waits for every actor. An error in a first start would recur, so it ends the run."""
        refreshed = time.monotonic()
        while not self._all_have_started():
            await asyncio.sleep(0.1)
            for group in self._groups.values():
                failure = group.start_failure
                if failure and not isinstance(failure, ActorDied):
                    raise failure
            # Reconcile before returning too, since a dead actor no longer counts as starting.
            if self._all_have_started() or time.monotonic() - refreshed > POLL_SECONDS:
                await self._reconcile(gpus_taken, is_starting=True)
                refreshed = time.monotonic()

    async def run(self, loads: Callable[[], Mapping[str, float]]) -> None:
        """Supervises the actors until a role can no longer be filled, and then raises."""
        while True:
            await asyncio.sleep(POLL_SECONDS)
            current = loads()
            self._activity.note_loads(current)
            if not any(group.is_starting for group in self._groups.values()):
                self._scaler.observe(current, time.monotonic())
            await self._reconcile({})
            self._log_stalls()
            self._export_gauges(current)

    async def close(self) -> None:
        await self._requests.ask_for([])

    def _all_have_started(self) -> bool:
        return all(group.ready and not group.is_starting for group in self._groups.values())

    async def _reconcile(self, gpus_taken: Mapping[str, float], is_starting: bool = False) -> None:
        """Moves actors off lost nodes, replaces dead ones, and requests any missing nodes."""
        self._update_layouts(await self._refresh_nodes(gpus_taken), gpus_taken)
        self._reconcile_groups()
        shapes = [shape for layout in self._layouts for shape in layout.nodes_to_ask_for()]
        if shapes or not is_starting:
            await self._requests.ask_for(shapes)
        self._check_empty_roles()

    async def _refresh_nodes(self, gpus_taken: Mapping[str, float]) -> list[Node]:
        self.nodes = {node.id: node for node in await usable_nodes(gpus_taken)}
        self.addresses |= {node.id: node.address for node in self.nodes.values()}
        return list(self.nodes.values())

    def _update_layouts(self, nodes: Sequence[Node], gpus_taken: Mapping[str, float]) -> None:
        # A new node's GPUs go first to a role that asked for them.
        for layout in sorted(self._layouts, key=lambda own: not own.needs_node(nodes)):
            bad, before = self._bad_nodes(layout), set(layout.sites)
            good = [node for node in nodes if node.id not in bad]
            layout.update(left_for(layout, self._layouts, good, gpus_taken))
            for node in before - layout.sites.keys():
                why = "cannot start them" if node in bad else "is draining or gone"
                log.warning(f"Moving the {layout.lead}s off {self.addresses[node]}, which {why}.")
            for node in layout.sites.keys() - before:
                log.info(f"Starting {layout.lead}s on {self.addresses[node]}.")

    def _bad_nodes(self, layout: Layout) -> set[str]:
        return {node for role in layout.counts for node in self._groups[role].bad_nodes}

    def _reconcile_groups(self) -> None:
        for layout in self._layouts:
            for role in layout.counts:
                self._groups[role].reconcile(layout.wanted(role))

    def _check_empty_roles(self) -> None:
        now = time.monotonic()
        for layout in self._layouts:
            fitting = {n.id for n in self.nodes.values() if layout.demand.fits(n.resources)}
            all_failed = bool(fitting) and fitting <= self._bad_nodes(layout)
            for role in layout.counts:
                group = self._groups[role]
                if group.ready:
                    self._empty_since.pop(role, None)
                elif all_failed and group.start_failure:
                    raise group.start_failure
                elif now - self._empty_since.setdefault(role, now) > self._config.start_timeout:
                    need = f" It needs a node with {layout.demand}." if str(layout.demand) else ""
                    limit = f"cluster.start_timeout={self._config.start_timeout:g} s"
                    raise ClusterError(f"the run has had no {role} for {limit}.{need}")

    def _log_stalls(self) -> None:
        stalls = self._activity.stalls(self._config.stall_timeout)
        for name in stalls.keys() - self._stalled:
            log.warning(f"Watchdog: {stalls[name]}")
        self._stalled = set(stalls)

    def _export_gauges(self, loads: Mapping[str, float]) -> None:
        figures = {f"{role} load": load for role, load in loads.items()}
        for role, group in self._groups.items():
            figures[f"{role} count"] = len(group.ready)
            figures[f"{role} in hand"] = sum(s.in_flight for s in self._activity.statuses(role))
        self._gauges.set(figures | {"stalls": len(self._stalled)})
