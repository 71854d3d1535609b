"""Asks the cluster's nodes how much memory they have."""

import asyncio
import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

import ray
from ray._common.utils import get_system_memory
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from actors.cluster.connect import LEAVES_GPUS_VISIBLE, WORKER_VARIABLES
from actors.cluster.layout import Node
from actors.memory.hardware import Machine, gpu_bytes_here
from actors.rpc.handle import ClusterError, Handle
from actors.rpc.remote_class import remote_class

log = logging.getLogger(__name__)

ANSWER_SECONDS = 120


class MemoryGauge:
    def read(self) -> tuple[int | None, int]:
        """Ray's count of host memory knows a container's limit."""
        return gpu_bytes_here(), get_system_memory()


async def measure(nodes: Sequence[Node], embedded: bool) -> list[Machine]:
    async def machine(node: Node) -> Machine:
        if embedded:
            return Machine(node.resources, *await asyncio.to_thread(MemoryGauge().read))
        try:
            async with actor_on(node.id, MemoryGauge, ANSWER_SECONDS) as gauge:
                return Machine(node.resources, *await gauge.call(MemoryGauge.read))
        except ClusterError:
            log.warning(f"The node {node.address} did not say how much memory it has.")
            return Machine(node.resources)

    return await asyncio.gather(*map(machine, nodes))


@asynccontextmanager
async def actor_on(node: str, kind: type, seconds: float) -> AsyncIterator[Handle]:
    """It takes no GPU, and still sees them all."""
    variables = WORKER_VARIABLES | LEAVES_GPUS_VISIBLE
    creator = remote_class(kind).options(
        num_cpus=0,
        scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False),
        runtime_env={"env_vars": variables},
    )
    actor = Handle("the node", creator.remote(), seconds, node)
    try:
        await actor.wait_until_alive(creator.remote, seconds)
        yield actor
    finally:
        ray.kill(actor.ray_actor)
