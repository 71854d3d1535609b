"""Decides whether engines and trainer ranks take turns on the same GPUs."""

import math
from dataclasses import replace

from actors.plan import Plan
from actors.rpc.handle import ClusterError


def with_colocation(plan: Plan, gpus: float) -> Plan:
    """Settles `cluster.colocate`. `gpus` counts those on the nodes that engines may use."""
    cluster, engine, train = plan.cluster, plan.engine, plan.train
    if not plan.trains or cluster.colocate is False:
        colocate = False
    elif cluster.colocate:
        if obstacle := colocation_obstacle(plan):
            raise ClusterError(f"cluster.colocate=true {obstacle}, or set cluster.colocate=false")
        colocate = True
    else:
        too_few = engine.replicas * engine.tensor_parallel + train.ranks > gpus
        enough = max(_replicas(plan) * engine.tensor_parallel, train.ranks) <= gpus
        colocate = too_few and enough and may_colocate(plan)
    plan = replace(plan, cluster=cluster.model_copy(update={"colocate": colocate}))
    if not colocate:
        return plan
    engine_gpus = engine.tensor_parallel * bool(gpus) if engine.gpus is None else engine.gpus
    rank_gpus = min(engine_gpus, 1) if train.gpus is None else train.gpus
    return replace(
        plan,
        engine=engine.model_copy(update={"gpus": engine_gpus, "replicas": _replicas(plan)}),
        train=train.model_copy(update={"gpus": rank_gpus}),
    )


def may_colocate(plan: Plan) -> bool:
    """Whether the run may colocate without being asked to."""
    engine = plan.engine
    is_open = plan.cluster.colocate is None and engine.leaves_gpus_unset and plan.train.gpus is None
    return plan.trains and is_open and not engine.plugin and not colocation_obstacle(plan)


def colocation_obstacle(plan: Plan) -> str | None:
    """Says what rules colocation out, and what to change."""
    cluster, engine, train = plan.cluster, plan.engine, plan.train
    if not engine.kind.holds_weights:
        return f"shares the engines' GPUs, and engine={engine.backend} has none. Use engine=vllm"
    if train.max_staleness:
        return "stops sampling during each step. Set train.max_staleness=0"
    if plan.run_api:
        return "stops /generate during each step. Unset run_api.url"
    if cluster.engine_resource != cluster.trainer_resource:
        return (
            "puts the ranks on the engines' nodes. "
            "Give cluster.engine_resource and cluster.trainer_resource the same value"
        )
    if engine.gpus not in (None, 0, engine.tensor_parallel) or train.gpus not in (None, 0, 1):
        return "gives each side whole GPUs in its turn. Unset engine.gpus and train.gpus"
    if train.gpus and engine.gpus == 0:
        return "lends the engines' GPUs to the ranks, and engine.gpus=0 leaves none. Unset it"
    if train.ranks > (lent := _replicas(plan) * engine.tensor_parallel):
        needed = math.ceil(train.ranks / engine.tensor_parallel)
        return (
            f"lends each of the {train.ranks} ranks an engine's GPU, and the engines have {lent}. "
            f"Set engine.replicas={needed}"
        )
    return None


def _replicas(plan: Plan) -> int:
    """Where the count is unset, there are enough engines to lend each rank a GPU."""
    engine = plan.engine
    if "replicas" in engine.model_fields_set:
        return engine.replicas
    needed = math.ceil(plan.train.ranks / engine.tensor_parallel)
    return min(needed, engine.max_replicas or needed)
