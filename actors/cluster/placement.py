"""Decides what each role asks of a node, and refuses what no node can give."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import ray

from actors.cluster.colocation import with_colocation
from actors.cluster.connect import WORKER_VARIABLES, cluster_address
from actors.cluster.layout import RESOURCE_SHARE, Demand, Layout
from actors.cluster.nodes import NodeRequests, usable_nodes
from actors.plan import Plan
from actors.rpc.handle import ClusterError
from actors.rpc.registry import Role

log = logging.getLogger(__name__)

Nodes = Sequence[Mapping[str, float]]
"""Each entry holds one node's resources."""
VLLM_DTYPES = {name: name for name in ("float32", "bfloat16", "float16")}
VLLM_DTYPES |= {"float": "float32", "half": "float16"}


def actor_options(demand: Demand) -> dict[str, Any]:
    return {
        "num_cpus": 0,
        "num_gpus": demand.gpus,
        "resources": {demand.resource: RESOURCE_SHARE} if demand.resource else {},
        "runtime_env": {"env_vars": WORKER_VARIABLES},
    }


def demands(plan: Plan) -> dict[str, Demand]:
    cluster = plan.cluster
    own_gpus = 0 if cluster.colocate else plan.train.gpus or 0  # Or else ranks borrow the engines'.
    own = {
        "episode worker": cluster.episode_resource,
        "reward actor": cluster.reward_resource,
        "parser worker": cluster.parser_resource,
    }
    return {
        "engine": Demand(cluster.engine_resource, plan.engine.gpus or 0),
        "trainer": Demand(cluster.trainer_resource, own_gpus),
        "sandbox": Demand(cluster.sandbox_resource),
        **{role: Demand(resource) for role, resource in own.items() if resource},
    }


def layouts(plan: Plan) -> list[Layout]:
    """Returns the layouts of every role but the trainer, with the engines first."""
    cluster, engine, needs = plan.cluster, plan.engine, demands(plan)
    runs_episodes = not all(env.collects and env.evaluates for env in plan.envs)
    hosts = any(env.collects or env.evaluates for env in plan.envs)
    counts: dict[Role, int] = {
        "sandbox pool": runs_episodes * plan.sandbox.pools,
        "parser worker": (runs_episodes and plan.model is not None) * cluster.parser_workers,
        "reward actor": runs_episodes * cluster.reward_actors,
        "episode worker": runs_episodes * cluster.episode_workers,
        "environment": hosts * cluster.episode_workers,
    }
    found = []
    if not engine.is_outside:
        # Any node that joins would fit an engine that needs nothing.
        marked = needs["engine"] != Demand(None)
        engines: dict[Role, int] = {"engine": engine.replicas}
        found.append(Layout(needs["engine"], engines, engine.max_replicas, marked))
    beside_pools = {role: count for role, count in counts.items() if role not in needs}
    found.append(Layout(needs["sandbox"], beside_pools, plan.sandbox.max_pools))
    found += [Layout(needs[r], {r: count}) for r, count in counts.items() if r in needs and count]
    beside_driver: dict[Role, int] = {
        "snapshot keeper": bool(runs_episodes and plan.snapshots),
        "generate server": bool(plan.run_api),
    }
    if any(beside_driver.values()):
        here = Demand(None, node=ray.get_runtime_context().get_node_id())
        found.append(Layout(here, beside_driver))
    return found


async def place(plan: Plan, held: NodeRequests | None = None) -> Plan:
    """Waits for the nodes that the plan needs, then fills in its GPU shares and dtype.

    A request through `held` stands afterwards, or an idle node could go before its actors come.
    """
    embedded = cluster_address(plan.cluster) is None
    deadline = time.monotonic() + (0 if embedded else plan.cluster.resource_timeout)
    requests, keeps = held or NodeRequests(), False
    try:
        while True:
            nodes = [node.resources for node in await usable_nodes({})]
            placed = with_gpu_shares(plan, nodes)
            if not (lack := shortage(placed, nodes)):
                check_kernels(placed)
                keeps = held is not None
                return placed
            if time.monotonic() >= deadline:
                raise ClusterError(lack)
            # Request every role, or the first nodes would be removed as idle meanwhile.
            await requests.ask_for(_bundles(placed))
            await asyncio.sleep(0.5)
    finally:
        if not keeps:
            await requests.ask_for([])


def check_kernels(plan: Plan) -> None:
    model = plan.model.settings() if plan.model else {}
    if missing := plan.engine.missing_kernel(model):
        raise ClusterError(f"{missing}, as this model has. Set engine=transformers")
    if not plan.engine.needs_bfloat16(model):
        return
    reason = "On a CPU, vLLM computes this model's linear attention only in bfloat16"
    if plan.engine.dtype != "bfloat16":
        raise ClusterError(f"{reason}. Set engine.dtype=bfloat16, or engine=transformers")
    log.info(f"{reason}, so the engines use that.")


def with_gpu_shares(plan: Plan, nodes: Nodes) -> Plan:
    """Fills in unset shares: whole GPUs, in turns if need be, or else equal parts of one."""
    plan = with_colocation(plan, _gpus_with(plan.cluster.engine_resource, nodes))
    cluster, engine, train = plan.cluster, plan.engine, plan.train
    users = Counter({cluster.engine_resource: engine.replicas * (engine.gpus != 0)})
    users[cluster.trainer_resource] += train.ranks * (train.gpus != 0)

    def share(asked: float | None, resource: str | None) -> float:
        if asked is not None:
            return asked
        gpus = _gpus_with(resource, nodes)
        return math.floor(100 / math.ceil(users[resource] / gpus)) / 100 if gpus else 0

    engine_gpus = share(engine.gpus, cluster.engine_resource)
    # vLLM's own argument wins in the engine, so the trainer must round to it too.
    dtype = VLLM_DTYPES.get(engine.vllm.get("dtype", "")) if engine.kind.multi_gpu else None
    engine = engine.model_copy(update={"gpus": engine_gpus, "dtype": dtype or engine.dtype})
    model = plan.model.settings() if plan.model else {}
    return replace(
        plan,
        engine=engine.model_copy(update={"dtype": engine.dtype_for(model)}),
        train=train.model_copy(update={"gpus": share(train.gpus, cluster.trainer_resource)}),
    )


def shortage(plan: Plan, nodes: Nodes) -> str | None:
    """Describes what the nodes lack, or returns None if the plan fits."""
    needs = demands(plan)
    if unmet := {role: need for role, need in needs.items() if not any(map(need.fits, nodes))}:
        return _explain(unmet)
    slots = _gpu_slots(plan)
    for resource in dict.fromkeys([None, *(slot.resource for slot in slots)]):
        wanted = round(sum(slot.gpus for slot in slots if resource in (None, slot.resource)), 4)
        if wanted > (offered := _gpus_with(resource, nodes)):
            where = f" on nodes with {Demand(resource)}" if resource else ""
            return f"the run needs {wanted:g} GPUs{where}, and the cluster has {offered:g}"
    return None


def gpus_wanted(plan: Plan) -> float:
    return sum(slot.gpus for slot in _gpu_slots(plan))


def _gpu_slots(plan: Plan) -> list[Demand]:
    needs = demands(plan)
    slots = [needs["engine"]] * plan.engine.replicas + [needs["trainer"]] * plan.train.ranks
    return [slot for slot in slots if slot.gpus]


def _bundles(plan: Plan) -> list[dict[str, float]]:
    """The autoscaler packs them onto as few nodes as hold them."""
    marks = [need for need in demands(plan).values() if need.resource and not need.gpus]
    return [need.bundle() for need in (*_gpu_slots(plan), *marks)]


def _gpus_with(resource: str | None, nodes: Nodes) -> float:
    return sum(node.get("GPU", 0) for node in nodes if Demand(resource).fits(node))


def _explain(unmet: Mapping[str, Demand]) -> str:
    needs = ", nor ".join(f"{need} (for the {role} role)" for role, need in unmet.items())
    message = f"no node of the Ray cluster offers {needs}."
    if resource := next(filter(None, (need.resource for need in unmet.values())), None):
        message += f""" Add one with `ray start --resources='{{"{resource}": 1}}'`,"""
        message += " or run with cluster=local."
    return message
