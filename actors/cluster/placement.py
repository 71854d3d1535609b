"""Decides what each role asks of a node, and refuses what no node can give."""

import asyncio
import logging
import time
from collections.abc import Sequence
from typing import Any

import ray

from actors.cluster.connect import WORKER_VARIABLES, cluster_address
from actors.cluster.fitting import fitted
from actors.cluster.forking.servers import forked_from
from actors.cluster.layout import RESOURCE_SHARE, Demand, Layout, Node
from actors.cluster.machines import measure
from actors.cluster.nodes import NodeRequests, usable_nodes
from actors.cluster.shares import Nodes as Nodes
from actors.cluster.shares import bundles, demands, gpus_wanted, shortage, with_gpu_shares
from actors.memory.hardware import Machine
from actors.memory.shape import is_large
from actors.plan import Plan, TeacherPlan
from actors.rpc.handle import ClusterError
from actors.rpc.registry import Role

log = logging.getLogger(__name__)


def actor_options(demand: Demand, fork_server: str = "episodes") -> dict[str, Any]:
    return {
        "num_cpus": 0,
        "num_gpus": demand.gpus,
        "resources": {demand.resource: RESOURCE_SHARE} if demand.resource else {},
        "runtime_env": {"env_vars": WORKER_VARIABLES | forked_from(fork_server)},
    }


def layouts(plan: Plan) -> list[Layout]:
    """Returns the layouts of every role but the trainer, with the engines first."""
    if plan.supervised:
        return []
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
    if teacher := plan.teacher:
        teachers: dict[Role, int] = {"teacher": teacher.engine.replicas}
        has_own_nodes = teacher.resource != cluster.engine_resource
        found.append(Layout(needs["teacher"], teachers, teacher.engine.max_replicas, has_own_nodes))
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


async def place(plan: Plan, held: NodeRequests | None = None, checks_memory: bool = True) -> Plan:
    """Waits for the nodes that the plan needs, then fills in its GPU shares and unset sizes.

    A request through `held` stands afterwards, or an idle node could go before its actors come.
    """
    embedded = cluster_address(plan.cluster) is None
    deadline = time.monotonic() + (0 if embedded else plan.cluster.resource_timeout)
    requests, keeps = held or NodeRequests(), False
    try:
        while True:
            nodes = await usable_nodes({})
            offered = [node.resources for node in nodes]
            placed = with_gpu_shares(plan, offered)
            if not (lack := shortage(placed, offered)):
                check_kernels(placed)
                if checks_memory and _needs_plan(placed):
                    placed = fitted(plan, await machines_of(placed, nodes)) or placed
                keeps = held is not None
                return placed
            if time.monotonic() >= deadline:
                raise ClusterError(lack)
            # Request every role, or the first nodes would be removed as idle meanwhile.
            await requests.ask_for(bundles(placed))
            await asyncio.sleep(0.5)
    finally:
        if not keeps:
            await requests.ask_for([])


def _needs_plan(placed: Plan) -> bool:
    if not (placed.model and placed.engine.kind.holds_weights):
        return False
    return bool(gpus_wanted(placed)) or is_large(placed.model.settings())


async def machines_of(placed: Plan, nodes: Sequence[Node]) -> list[Machine]:
    """Only the nodes that could hold the model are asked for their memory."""
    needs = [demands(placed)[role] for role in ("engine", "trainer")]
    if gpus_wanted(placed):
        needs = [need for need in needs if need.gpus]
    asked = [node for node in nodes if any(need.fits(node.resources) for need in needs)]
    measured = await measure(asked, embedded=cluster_address(placed.cluster) is None)
    return measured + [Machine(node.resources) for node in nodes if node not in asked]


def check_kernels(plan: Plan) -> None:
    if plan.teacher:
        _check_teacher_kernels(plan.teacher)
    model = plan.model.settings() if plan.model else {}
    if missing := plan.engine.missing_kernel(model):
        raise ClusterError(f"{missing}, as this model has. Set engine=transformers")
    if not plan.engine.needs_bfloat16(model):
        return
    reason = "On a CPU, vLLM computes this model's linear attention only in bfloat16"
    if plan.engine.dtype != "bfloat16":
        raise ClusterError(f"{reason}. Set engine.dtype=bfloat16, or engine=transformers")
    log.info(f"{reason}, so the engines use that.")


def _check_teacher_kernels(teacher: TeacherPlan) -> None:
    engine = teacher.engine
    is_unreadable = teacher.weights.is_quantised and engine.package == "vllm" and not engine.gpus
    if is_unreadable or engine.missing_kernel(teacher.model.settings()):
        raise ClusterError(
            "vLLM cannot run this teacher on a CPU. Set algorithm.teacher.backend=transformers"
        )
