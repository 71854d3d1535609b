"""Holds the crews to their layouts while nodes join, drain and die, and names what has stalled."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping, Sequence

from actors.cluster.autoscale import Scaler
from actors.cluster.layout import Layout, Node
from actors.cluster.nodes import NodeRequests, usable_nodes
from actors.config import ClusterConfig
from actors.rpc.handle import ActorDied, ClusterError
from actors.rpc.registry import Role
from actors.supervision.activity import Activity
from actors.supervision.actor_group import Crew
from actors.supervision.gauges import Gauges

log = logging.getLogger(__name__)

LOOK_SECONDS = 1.0


class Supervisor:
    def __init__(
        self,
        crews: Mapping[Role, Crew],
        layouts: Sequence[Layout],
        config: ClusterConfig,
        activity: Activity,
        gauges: Gauges,
    ) -> None:
        self._crews, self._layouts, self._config = crews, layouts, config
        self._activity, self._gauges = activity, gauges
        self._scaler = Scaler(layouts, config.scale_seconds)
        self._requests = NodeRequests()
        self._vacant_since: dict[Role, float] = {}
        self._stalled: set[str] = set()
        self.nodes: dict[str, Node] = {}
        """Those that are alive and not draining."""
        self.addresses: dict[str, str] = {}

    async def settle(self, gpus_taken: Mapping[str, float]) -> None:
        """Finds room for every actor, and hires them."""
        deadline = time.monotonic() + self._config.resource_timeout
        for layout in self._layouts:
            while not layout.settle(await self._look(gpus_taken)):
                if time.monotonic() > deadline:
                    raise ClusterError(
                        f"the cluster has no room for {layout.least} {layout.lead}s, each of which "
                        f"needs {layout.demand}"
                    )
                await asyncio.sleep(LOOK_SECONDS)
        self._staff()

    async def await_start(self, gpus_taken: Mapping[str, float]) -> None:
        """A first start that fails by an error would fail again, so it ends the run."""
        looked = time.monotonic()
        while not self._all_have_started():
            await asyncio.sleep(0.1)
            for crew in self._crews.values():
                failure = crew.start_failure
                if failure and not isinstance(failure, ActorDied):
                    raise failure
            # Before the end too, since an actor that has died leaves a gap and is not starting.
            if self._all_have_started() or time.monotonic() - looked > LOOK_SECONDS:
                await self._mend(gpus_taken)
                looked = time.monotonic()

    async def run(self, loads: Callable[[], Mapping[str, float]]) -> None:
        """Ends only by raising, when a role can no longer be filled."""
        while True:
            await asyncio.sleep(LOOK_SECONDS)
            current = loads()
            self._activity.note_loads(current)
            if not any(crew.is_starting for crew in self._crews.values()):
                self._scaler.observe(current, time.monotonic())
            await self._mend({})
            self._name_stalls()
            self._show_gauges(current)

    async def close(self) -> None:
        await self._requests.ask_for([])

    def _all_have_started(self) -> bool:
        return all(crew.at_work and not crew.is_starting for crew in self._crews.values())

    async def _mend(self, gpus_taken: Mapping[str, float]) -> None:
        """Moves actors off lost nodes, fills the gaps, and asks for what is missing."""
        self._follow(await self._look(gpus_taken))
        self._staff()
        shapes = [shape for layout in self._layouts for shape in layout.nodes_to_ask_for()]
        await self._requests.ask_for(shapes)
        self._check_vacancies()

    async def _look(self, gpus_taken: Mapping[str, float]) -> list[Node]:
        self.nodes = {node.id: node for node in await usable_nodes(gpus_taken)}
        self.addresses |= {node.id: node.address for node in self.nodes.values()}
        return list(self.nodes.values())

    def _follow(self, nodes: Sequence[Node]) -> None:
        for layout in self._layouts:
            bad, before = self._bad_nodes(layout), set(layout.sites)
            layout.update([node for node in nodes if node.id not in bad])
            for node in before - layout.sites.keys():
                why = "cannot start them" if node in bad else "is draining or gone"
                log.warning(f"The {layout.lead}s leave {self.addresses[node]}, which {why}.")
            for node in layout.sites.keys() - before:
                log.info(f"Starting {layout.lead}s on {self.addresses[node]}.")

    def _bad_nodes(self, layout: Layout) -> set[str]:
        return {node for role in layout.counts for node in self._crews[role].bad_nodes}

    def _staff(self) -> None:
        for layout in self._layouts:
            for role in layout.counts:
                self._crews[role].staff(layout.wanted(role))

    def _check_vacancies(self) -> None:
        now = time.monotonic()
        for layout in self._layouts:
            fitting = {n.id for n in self.nodes.values() if layout.demand.fits(n.resources)}
            hopeless = bool(fitting) and fitting <= self._bad_nodes(layout)
            for role in layout.counts:
                crew = self._crews[role]
                if crew.at_work:
                    self._vacant_since.pop(role, None)
                elif hopeless and crew.start_failure:
                    raise crew.start_failure
                elif now - self._vacant_since.setdefault(role, now) > self._config.start_timeout:
                    need = f" It needs a node with {layout.demand}." if str(layout.demand) else ""
                    raise ClusterError(
                        f"the run has had no {role} for cluster.start_timeout="
                        f"{self._config.start_timeout:g} s.{need}"
                    )

    def _name_stalls(self) -> None:
        stalls = self._activity.stalls(self._config.stall_timeout)
        for name in stalls.keys() - self._stalled:
            log.warning(f"Watchdog: {stalls[name]}")
        self._stalled = set(stalls)

    def _show_gauges(self, loads: Mapping[str, float]) -> None:
        figures = {f"{role} load": load for role, load in loads.items()}
        for role, crew in self._crews.items():
            figures[f"{role} count"] = len(crew.at_work)
            figures[f"{role} in hand"] = sum(s.in_hand for s in self._activity.statuses(role))
        self._gauges.set(figures | {"stalls": len(self._stalled)})
