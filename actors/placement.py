"""Decides what each role asks of a node, and refuses what no node can give."""

import asyncio
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import ray

from actors.calls import ClusterError
from actors.cluster import WORKER_VARIABLES, cluster_address
from actors.plan import Plan

RESOURCE_SHARE = 0.001
"""A role's resource marks a node rather than rations it, so any number of actors fit."""


@dataclass(frozen=True)
class Demand:
    resource: str | None
    gpus: float = 0

    def actor_options(self) -> dict[str, Any]:
        return {
            "num_cpus": 0,
            "num_gpus": self.gpus,
            "resources": {self.resource: RESOURCE_SHARE} if self.resource else {},
            "scheduling_strategy": "SPREAD",
            "runtime_env": {"env_vars": WORKER_VARIABLES},
        }

    def fits(self, offered: Mapping[str, float]) -> bool:
        marked = self.resource is None or offered.get(self.resource, 0) > 0
        return marked and offered.get("GPU", 0) >= self.gpus

    def __str__(self) -> str:
        resource = f"the resource '{self.resource}'" if self.resource else ""
        return " and ".join(filter(None, [resource, f"{self.gpus:g} GPU" if self.gpus else ""]))


def demands(plan: Plan) -> dict[str, Demand]:
    return {
        "engine": Demand(plan.cluster.engine_resource, plan.engine.gpus or 0),
        "trainer": Demand(plan.cluster.trainer_resource, plan.train.gpus or 0),
        "sandbox": Demand(plan.cluster.sandbox_resource),
    }


async def place(plan: Plan) -> Plan:
    """Waits for the nodes that the plan needs, then fills in its GPU shares and dtype."""
    embedded = cluster_address(plan.cluster) is None
    deadline = time.monotonic() + (0 if embedded else plan.cluster.resource_timeout)
    while unmet := _unmet(demands(plan)):
        if time.monotonic() >= deadline:
            raise ClusterError(_explain(unmet))
        await asyncio.sleep(0.5)

    cluster, engine, train = plan.cluster, plan.engine, plan.train
    users = {cluster.engine_resource: engine.replicas}
    users[cluster.trainer_resource] = users.get(cluster.trainer_resource, 0) + train.ranks
    engine_gpus = _gpu_share(engine.gpus, cluster.engine_resource, users)
    train_gpus = _gpu_share(train.gpus, cluster.trainer_resource, users)
    wanted, offered = engine_gpus * engine.replicas + train_gpus * train.ranks, _gpus_with(None)
    if wanted > offered:
        raise ClusterError(f"the run needs {wanted:g} GPUs, and the cluster has {offered:g}")
    dtype = engine.dtype or ("bfloat16" if engine_gpus else "float32")
    return replace(
        plan,
        engine=engine.model_copy(update={"gpus": engine_gpus, "dtype": dtype}),
        train=train.model_copy(update={"gpus": train_gpus}),
    )


def _nodes() -> list[Mapping[str, float]]:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def _unmet(wanted: Mapping[str, Demand]) -> dict[str, Demand]:
    nodes = _nodes()
    return {role: need for role, need in wanted.items() if not any(map(need.fits, nodes))}


def _gpus_with(resource: str | None) -> float:
    return sum(node.get("GPU", 0) for node in _nodes() if Demand(resource).fits(node))


def _gpu_share(asked: float | None, resource: str | None, users: Mapping[Any, int]) -> float:
    """A whole GPU each where there are enough, and otherwise equal parts of one."""
    if asked is not None:
        return asked
    gpus = _gpus_with(resource)
    return math.floor(100 / math.ceil(users[resource] / gpus)) / 100 if gpus else 0


def _explain(unmet: Mapping[str, Demand]) -> str:
    needs = ", nor ".join(f"{need} (for the {role} role)" for role, need in unmet.items())
    message = f"no node of the Ray cluster offers {needs}."
    if resource := next(filter(None, (need.resource for need in unmet.values())), None):
        message += f""" Add one with `ray start --resources='{{"{resource}": 1}}'`,"""
        message += " or run with cluster=local."
    return message
