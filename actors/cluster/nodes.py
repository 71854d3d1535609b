"""Reads the cluster's nodes from Ray, and requests more from its autoscaler."""

import asyncio
from collections.abc import Mapping

import ray
from ray._private.state import available_resources_per_node, state
from ray.autoscaler.sdk import request_resources

from actors.cluster.layout import Node
from actors.rpc.handle import ClusterError

ANSWER_SECONDS = 120


async def usable_nodes(gpus_taken: Mapping[str, float]) -> list[Node]:
    """Lists live nodes that are not draining. `gpus_taken` corrects Ray's lagging GPU count."""

    def look() -> list[Node]:
        draining, available = state.get_draining_nodes(), available_resources_per_node()
        nodes = []
        for node in ray.nodes():
            name, resources = node["NodeID"], node["Resources"]
            if node["Alive"] and name not in draining:
                untaken = resources.get("GPU", 0) - gpus_taken.get(name, 0)
                free = min(untaken, available.get(name, resources).get("GPU", 0))
                nodes.append(Node(name, node["NodeManagerAddress"], resources, free))
        return sorted(nodes, key=lambda node: (node.address, node.id))

    try:
        return await asyncio.wait_for(asyncio.to_thread(look), ANSWER_SECONDS)
    except (TimeoutError, ray.exceptions.RayError) as error:
        raise ClusterError("the Ray cluster's head does not answer", repr(error)) from None


class NodeRequests:
    """A cluster holds one request at a time, so a run that needs nothing leaves it alone."""

    def __init__(self) -> None:
        self._asked: list[dict[str, float]] = []

    async def ask_for(self, shapes: list[dict[str, float]]) -> None:
        if shapes != self._asked:
            await asyncio.to_thread(request_resources, bundles=shapes)
            self._asked = shapes
