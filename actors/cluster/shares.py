"""Shares the GPUs out among engines and ranks, and says what the nodes lack."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from actors.cluster.colocation import with_colocation
from actors.cluster.layout import Demand
from actors.plan import Plan

Nodes = Sequence[Mapping[str, float]]
"""Each entry holds one node's resources."""
VLLM_DTYPES = {name: name for name in ("float32", "bfloat16", "float16")}
VLLM_DTYPES |= {"float": "float32", "half": "float16"}


def demands(plan: Plan) -> dict[str, Demand]:
    cluster = plan.cluster
    own_gpus = 0 if cluster.colocate else plan.train.gpus or 0  # Or else ranks borrow the engines'.
    own = {
        "episode worker": cluster.episode_resource,
        "reward actor": cluster.reward_resource,
        "parser worker": cluster.parser_resource,
    }
    teacher = plan.teacher
    return {
        "engine": Demand(cluster.engine_resource, plan.engine.gpus or 0),
        "trainer": Demand(cluster.trainer_resource, own_gpus),
        "sandbox": Demand(cluster.sandbox_resource),
        **({"teacher": Demand(teacher.resource, teacher.engine.gpus or 0)} if teacher else {}),
        **{role: Demand(resource) for role, resource in own.items() if resource},
    }


def with_gpu_shares(plan: Plan, nodes: Nodes) -> Plan:
    """Fills in unset shares: whole GPUs, in turns if need be, or else equal parts of one."""
    plan = with_colocation(plan, _gpus_for_student(plan, nodes))
    cluster, engine, train = plan.cluster, plan.engine, plan.train
    users = Counter({cluster.engine_resource: engine.replicas * (engine.gpus != 0)})
    users[cluster.trainer_resource] += train.ranks * (train.gpus != 0 and not cluster.colocate)
    if teacher := plan.teacher:
        users[teacher.resource] += teacher.engine.replicas * (teacher.engine.gpus != 0)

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
    if teacher:
        own = teacher.engine
        own = own.model_copy(update={"gpus": share(own.gpus, teacher.resource)})
        own = own.model_copy(update={"dtype": own.dtype_for(teacher.model.settings())})
        teacher = replace(teacher, engine=own)
    return replace(
        plan,
        teacher=teacher,
        engine=engine.model_copy(update={"dtype": engine.dtype_for(model)}),
        train=train.model_copy(update={"gpus": share(train.gpus, cluster.trainer_resource)}),
    )


def _gpus_for_student(plan: Plan, nodes: Nodes) -> float:
    """Teachers take no turns, so colocation has only the whole GPUs that they leave."""
    gpus, teacher = _gpus_with(plan.cluster.engine_resource, nodes), plan.teacher
    if not teacher or teacher.resource != plan.cluster.engine_resource or plan.cluster.colocate:
        return gpus
    each = 1 if teacher.engine.gpus is None else teacher.engine.gpus
    return max(0, gpus - math.ceil(each * teacher.engine.replicas))


def shortage(plan: Plan, nodes: Nodes) -> str | None:
    """Describes what the nodes lack, or returns None if the plan fits."""
    needs = demands(plan)
    if unmet := {role: need for role, need in needs.items() if not any(map(need.fits, nodes))}:
        return _explain(unmet)
    if plan.train.ranks > 1 and (share := needs["trainer"].gpus) not in (0, 1):
        return (
            f"train.ranks={plan.train.ranks} needs one whole GPU for each rank, and each would get "
            f"{share:g}. Lower train.ranks or engine.replicas, or set train.gpus=1"
        )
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
    slots += [needs["teacher"]] * plan.teacher.engine.replicas if plan.teacher else []
    return [slot for slot in slots if slot.gpus]


def bundles(plan: Plan) -> list[dict[str, float]]:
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
