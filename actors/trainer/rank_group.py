"""Places the trainer's ranks: all of them or none, on as few nodes as hold them."""

import asyncio
from collections import defaultdict
from contextlib import suppress
from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from actors.cluster.placement import actor_options, demands
from actors.plan import Plan
from actors.rpc.handle import ClusterError, Handle
from actors.rpc.remote_class import remote_class
from actors.trainer.actor import Trainer

TOKEN_BYTES = 2**20
"""Ray refuses an empty bundle, and a rank on a CPU asks for nothing else."""
CLOSE_SECONDS = 3


class RankGroup:
    def __init__(self, plan: Plan) -> None:
        count, demand = plan.train.ranks, demands(plan)["trainer"]
        if count > 1 and demand.gpus not in (0, 1):
            raise ClusterError(
                f"train.ranks={count} needs one whole GPU for each rank, and each would get "
                f"{demand.gpus:g}. Lower train.ranks or engine.replicas, or set train.gpus=1"
            )
        self._demand, self._timeout = demand, plan.cluster.start_timeout
        options: dict[str, Any] = actor_options(demand) | {"memory": TOKEN_BYTES}
        bundle = {"memory": TOKEN_BYTES, **demand.bundle()}
        self._group = ray.util.placement_group([bundle] * count, strategy="PACK")
        self.ranks, self._creators = [], []
        for index in range(count):
            options["scheduling_strategy"] = PlacementGroupSchedulingStrategy(self._group, index)
            create = remote_class(Trainer).options(**options).remote
            self._creators.append(create)
            self.ranks.append(Handle(f"trainer {index}", create(), plan.cluster.call_timeout))

    async def gpus_taken(self) -> dict[str, float]:
        """Waits until Ray has placed every rank, and returns the GPUs taken on each node."""
        deadline = asyncio.get_running_loop().time() + self._timeout
        while (table := ray.util.placement_group_table(self._group))["state"] != "CREATED":
            if asyncio.get_running_loop().time() > deadline:
                need = f", each with {self._demand}" if str(self._demand) else ""
                raise ClusterError(f"the cluster has no capacity for {len(self.ranks)} ranks{need}")
            await asyncio.sleep(0.05)
        taken: dict[str, float] = defaultdict(float)
        for node in table["bundles_to_node_id"].values():
            taken[node] += self._demand.gpus
        return taken

    async def wait_until_alive(self) -> None:
        await self.gpus_taken()
        pairs = zip(self.ranks, self._creators, strict=True)
        await asyncio.gather(*(r.wait_until_alive(create, self._timeout) for r, create in pairs))

    async def close(self) -> None:
        async def close(rank: Handle) -> None:
            with suppress(ClusterError):
                await rank.call(Trainer.close, timeout=CLOSE_SECONDS)
            ray.kill(rank.ray_actor)

        await asyncio.gather(*map(close, self.ranks))
        ray.util.remove_placement_group(self._group)
