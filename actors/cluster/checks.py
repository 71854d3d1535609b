"""Runs the doctor's checks on every node of the cluster, each for the roles that it takes."""

import asyncio
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from actors.cluster.connect import WORKER_VARIABLES
from actors.cluster.node_checks import Finding, Needs, check_node
from actors.cluster.placement import gpus_wanted, place
from actors.plan import Plan
from actors.rpc.handle import ClusterError, Handle
from actors.rpc.remote_class import remote_class

CHECK_SECONDS = 300


class NodeChecker:
    """An actor and not a task, so that it imports the project just as a run's actors do."""

    def check(self, roles: list[str], gpus: float, needs: Needs) -> list[Finding]:
        return check_node(roles, gpus, needs)


async def check_nodes(
    resources: Mapping[str, str | None], needs: Needs
) -> dict[str, list[Finding]]:
    """Returns each node's findings. `resources` maps each role to its Ray resource."""
    checks = {}
    for node in sorted(ray.nodes(), key=lambda node: node["NodeManagerAddress"]):
        roles = [role for role, name in resources.items() if not name or name in node["Resources"]]
        if node["Alive"] and roles:
            title = f"Node {node['NodeManagerAddress']} ({', '.join(roles)})"
            title += f" {node['NodeID'][:8]}" if title in checks else ""
            checks[title] = _check_on(node, roles, needs)
    return dict(zip(checks, await asyncio.gather(*checks.values()), strict=True))


async def check_capacity(plan: Plan) -> Finding:
    """Places the run as a job would, but waits for no node."""
    at_once = plan.cluster.model_copy(update={"resource_timeout": 0})
    try:
        placed = await place(replace(plan, cluster=at_once))
    except ClusterError as error:
        return Finding("FAIL", "resources", str(error))
    wanted = gpus_wanted(placed)
    free = ray.available_resources().get("GPU", 0)
    if wanted > free:
        fix = "Stop the jobs that hold the others, which `ray job list` shows"
        text = f"the run needs {wanted:g} GPUs, and {free:g} are free. {fix}"
        return Finding("FAIL", "resources", text)
    return Finding("ok", "resources", f"every role has a node, and the run takes {wanted:g} GPUs")


async def _check_on(node: Mapping[str, Any], roles: list[str], needs: Needs) -> list[Finding]:
    # The check takes no GPU, and must still see them all.
    variables = WORKER_VARIABLES | {"RAY_EXPERIMENTAL_NOSET_CUDA_VISIBLE_DEVICES": "1"}
    checker = remote_class(NodeChecker).options(
        num_cpus=0,
        scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False),
        runtime_env={"env_vars": variables},
    )
    actor = Handle("the node", checker.remote(), CHECK_SECONDS, node["NodeID"])
    try:
        await actor.wait_until_alive(checker.remote, CHECK_SECONDS)
        return await actor.call(NodeChecker.check, roles, node["Resources"].get("GPU", 0), needs)
    except ClusterError as error:
        cause = str(error).strip().splitlines()
        text = " ... ".join(dict.fromkeys([cause[0], cause[-1]]))
        return [Finding("FAIL", "node", f"{text}. Install the project there as on the driver")]
    finally:
        ray.kill(actor.ray_actor)
