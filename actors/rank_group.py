"""Places the trainer's ranks: all of them or none, on as few nodes as hold them."""

from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from actors.calls import ClusterError, Peer
from actors.placement import demands
from actors.plan import Plan
from actors.trainer import Trainer

TOKEN_BYTES = 2**20
"""Ray refuses an empty bundle, and a rank on a CPU asks for nothing else."""


class RankGroup:
    def __init__(self, plan: Plan) -> None:
        count, demand = plan.train.ranks, demands(plan)["trainer"]
        if count > 1 and demand.gpus not in (0, 1):
            raise ClusterError(
                f"train.ranks={count} needs one whole GPU for each rank, and each would get "
                f"{demand.gpus:g}. Lower train.ranks or engine.replicas, or set train.gpus=1"
            )
        options: dict[str, Any] = demand.actor_options() | {"memory": TOKEN_BYTES}
        bundle = {"memory": TOKEN_BYTES, **options["resources"]}
        if demand.gpus:
            bundle["GPU"] = demand.gpus
        self._group = ray.util.placement_group([bundle] * count, strategy="PACK")
        self.peers, self.creators = [], []
        for index in range(count):
            options["scheduling_strategy"] = PlacementGroupSchedulingStrategy(self._group, index)
            create = ray.remote(Trainer).options(**options).remote
            self.creators.append(create)
            self.peers.append(Peer(f"trainer {index}", create(), plan.cluster.call_timeout))

    def release(self) -> None:
        ray.util.remove_placement_group(self._group)
