"""Runs the doctor's checks on every node of the cluster, each for the roles that it takes."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import ray

from actors.cluster.fitting import OVERRULE, UNMEASURED, Fit
from actors.cluster.machines import actor_on
from actors.cluster.node_checks import Finding, Needs, check_node
from actors.cluster.nodes import usable_nodes
from actors.cluster.placement import machines_of, place
from actors.cluster.shares import demands, gpus_wanted, shortage, with_gpu_shares
from actors.memory.hardware import Machine
from actors.memory.shape import UnknownShape
from actors.plan import Plan
from actors.rpc.handle import ClusterError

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
        placed = await place(replace(plan, cluster=at_once), checks_memory=False)
    except ClusterError as error:
        return Finding("FAIL", "resources", str(error))
    wanted, free = gpus_wanted(placed), ray.available_resources().get("GPU", 0)
    if wanted > free:
        fix = "Stop the jobs that hold the others, which `ray job list` shows"
        text = f"the run needs {wanted:g} GPUs, and {free:g} are free. {fix}"
        return Finding("FAIL", "resources", text)
    return Finding("ok", "resources", f"every role has a node, and the run takes {wanted:g} GPUs")


async def check_cluster(plan: Plan) -> list[Finding]:
    """Checks that the cluster has the nodes for the run, and then the memory."""
    capacity = await check_capacity(plan)
    if capacity.status == "FAIL" or not plan.engine.kind.holds_weights:
        return [capacity]
    nodes = await usable_nodes({})
    placed = with_gpu_shares(plan, [node.resources for node in nodes])
    return [capacity, *_check_memory(plan, await machines_of(placed, nodes))]


def check_plan(plan: Plan, machines: Sequence[Machine]) -> list[Finding]:
    """For machines that are not here. Each may take any role."""
    marks = {need.resource: 1.0 for need in demands(plan).values() if need.resource}
    machines = [replace(each, resources={**marks, **each.resources}) for each in machines]
    nodes = [machine.resources for machine in machines]
    try:
        placed = with_gpu_shares(plan, nodes)
    except ClusterError as error:
        return [Finding("FAIL", "resources", str(error))]
    if lack := shortage(placed, nodes):
        return [Finding("FAIL", "resources", lack)]
    return _check_memory(plan, machines)


def _check_memory(plan: Plan, machines: Sequence[Machine]) -> list[Finding]:
    try:
        fit = Fit(plan, machines)
    except UnknownShape as error:
        return [Finding("warn", "plan", f"memory is not checked: {error}")]
    over: Literal["FAIL", "warn"] = "FAIL" if plan.cluster.check_memory else "warn"
    findings = [Finding("ok", "plan", fit.layout())]
    if choices := fit.choices():
        findings.append(Finding("warn", "plan", choices))
    if not fit.is_measured:
        findings.append(Finding("warn", "plan", UNMEASURED))
    for budget in fit.sized.budgets:
        findings.append(Finding("ok" if budget.fits else over, budget.name, fit.describe(budget)))
    if not fit.sized.fits and plan.cluster.check_memory:
        findings.append(Finding("FAIL", "plan", f"{fit.advice()}. {OVERRULE}"))
    return findings


async def _check_on(node: Mapping[str, Any], roles: list[str], needs: Needs) -> list[Finding]:
    gpus = node["Resources"].get("GPU", 0)
    try:
        async with actor_on(node["NodeID"], NodeChecker, CHECK_SECONDS) as checker:
            return await checker.call(NodeChecker.check, roles, gpus, needs)
    except ClusterError as error:
        cause = str(error).strip().splitlines()
        text = " ... ".join(dict.fromkeys([cause[0], cause[-1]]))
        return [Finding("FAIL", "node", f"{text}. Install the project there as on the driver")]
