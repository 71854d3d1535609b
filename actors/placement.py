"""Decides what each role asks of a node, and refuses what no node can give."""

import asyncio
import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import ray

from actors.calls import ClusterError
from actors.cluster import WORKER_VARIABLES, cluster_address
from actors.directory import Role
from actors.layout import Demand, Layout
from actors.nodes import NodeRequests
from actors.plan import Plan

RESOURCE_SHARE = 0.001
"""A role's resource marks a node rather than rations it, so any number of actors fit."""


def actor_options(demand: Demand) -> dict[str, Any]:
    return {
        "num_cpus": 0,
        "num_gpus": demand.gpus,
        "resources": {demand.resource: RESOURCE_SHARE} if demand.resource else {},
        "runtime_env": {"env_vars": WORKER_VARIABLES},
    }


def demands(plan: Plan) -> dict[str, Demand]:
    cluster = plan.cluster
    own = {
        "episode worker": cluster.episode_resource,
        "reward actor": cluster.reward_resource,
        "parser worker": cluster.parser_resource,
    }
    return {
        "engine": Demand(cluster.engine_resource, plan.engine.gpus or 0),
        "trainer": Demand(cluster.trainer_resource, plan.train.gpus or 0),
        "sandbox": Demand(cluster.sandbox_resource),
        **{role: Demand(resource) for role, resource in own.items() if resource},
    }


def layouts(plan: Plan) -> list[Layout]:
    """Of every role but the trainer, engines first."""
    cluster, engine, needs = plan.cluster, plan.engine, demands(plan)
    plays = not all(env.collects and env.evaluates for env in plan.envs)
    hosts = any(env.collects or env.evaluates for env in plan.envs)
    counts: dict[Role, int] = {
        "sandbox pool": plays * plan.sandbox.pools,
        "parser worker": (plays and plan.model is not None) * cluster.parser_workers,
        "reward actor": plays * cluster.reward_actors,
        "episode worker": plays * cluster.episode_workers,
        "environment": hosts * cluster.episode_workers,
    }
    found = []
    if not engine.is_outside:
        # Any node that joins would fit an engine that needs nothing.
        marked = needs["engine"] != Demand(None)
        found.append(
            Layout(needs["engine"], {"engine": engine.replicas}, engine.max_replicas, marked)
        )
    beside_pools = {role: count for role, count in counts.items() if role not in needs}
    found.append(Layout(needs["sandbox"], beside_pools, plan.sandbox.max_pools))
    found += [Layout(needs[r], {r: count}) for r, count in counts.items() if r in needs and count]
    beside_driver: dict[Role, int] = {
        "snapshot keeper": bool(plays and plan.snapshots),
        "generate server": bool(plan.run_api),
    }
    if any(beside_driver.values()):
        here = Demand(None, node=ray.get_runtime_context().get_node_id())
        found.append(Layout(here, beside_driver))
    return found


async def place(plan: Plan) -> Plan:
    """Waits for the nodes that the plan needs, then fills in its GPU shares and dtype."""
    embedded = cluster_address(plan.cluster) is None
    deadline = time.monotonic() + (0 if embedded else plan.cluster.resource_timeout)
    requests = NodeRequests()
    try:
        while unmet := _unmet(demands(plan)):
            if time.monotonic() >= deadline:
                raise ClusterError(_explain(unmet))
            await requests.ask_for([need.bundle() for need in unmet.values()])
            await asyncio.sleep(0.5)
    finally:
        await requests.ask_for([])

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
