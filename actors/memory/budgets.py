"""Sets what a placed run needs against what its machines have."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from actors.memory.engine import (
    CONTEXT_AND_GRAPHS,
    engine_need,
    engine_share,
    engine_weights,
)
from actors.memory.hardware import GB, Machine
from actors.memory.shape import Shape
from actors.memory.trainer import BYTES, Parts, trained_parameters, trainer_peak, trainer_state
from actors.plan import Plan

CUDA_CONTEXT = 1 * GB
"""With the workspaces of cuBLAS and NCCL."""
FRAGMENTATION = 0.05
"""What torch's allocator holds beyond its tensors, as a share of them."""
GPU_PROCESS = 3 * GB
"""The host memory of a process that has loaded torch and CUDA."""


@dataclass(frozen=True)
class Budget:
    name: str
    where: str
    parts: Parts
    room: float | None
    """None where it is not known."""

    @property
    def need(self) -> float:
        return sum(self.parts.values())

    @property
    def fits(self) -> bool:
        return self.room is None or self.need <= self.room

    def __str__(self) -> str:
        room = "" if self.room is None else f" of {self.room / GB:.1f}"
        shown = {name: size / GB for name, size in self.parts.items() if size >= GB / 20}
        parts = ", ".join(f"{name} {size:.1f}" for name, size in shown.items())
        return f"{self.need / GB:.1f}{room} GB {self.where}{f' ({parts})' if parts else ''}"


def budgets(plan: Plan, shape: Shape, machines: Sequence[Machine]) -> list[Budget]:
    """The plan's GPU shares are filled in."""
    cluster, engine, train = plan.cluster, plan.engine, plan.train
    assert engine.context_length
    for_engines = _hosts(machines, cluster.engine_resource, engine.gpus)
    for_ranks = _hosts(machines, cluster.trainer_resource, train.gpus)
    found = []
    if plan.trains and train.gpus:
        parts = trainer_peak(shape, train, engine.context_length, bool(plan.algorithm.kl_coef))
        parts["CUDA"] = CUDA_CONTEXT + FRAGMENTATION * sum(parts.values())
        parts["sleeping engine"] = CONTEXT_AND_GRAPHS * bool(cluster.colocate)
        room = _gpu_room(for_ranks, min(train.gpus, 1))
        found.append(Budget("trainer", "on each GPU", parts, room))
    if engine.gpus:
        parts = engine_need(shape, engine, _packed(plan))
        room = _gpu_room(for_engines, engine_share(engine))
        found.append(Budget("engine", "on each GPU", parts, room))
    return [*found, _host_budget(plan, shape, for_engines, for_ranks)]


def disk_budget(plan: Plan, shape: Shape, checkpoints: int, free: float | None) -> Budget:
    """With this many on disk at once."""
    train = plan.train
    each = trained_parameters(shape, train) * checkpoints
    # Before the run is placed, unset GPUs are taken to be there.
    frozen = BYTES[train.dtype or ("float32" if train.gpus == 0 else "bfloat16")]
    base = frozen if train.lora_rank else 4 * bool(plan.algorithm.kl_coef)
    parts: Parts = {"weights": 4 * each, "optimiser": 8 * each, "base": base * shape.parameters}
    return Budget("disk", f"for {checkpoints} checkpoint{'s' * (checkpoints != 1)}", parts, free)


def _host_budget(
    plan: Plan, shape: Shape, for_engines: Sequence[Machine], for_ranks: Sequence[Machine]
) -> Budget:
    """Of the fullest node. Ranks fill one node after another, and engines spread out."""
    engine, train = plan.engine, plan.train
    engines = math.ceil(engine.replicas / len(for_engines))
    ranks = train.ranks * (plan.own_weights is None)
    if plan.cluster.colocate:
        ranks = min(ranks, engines * engine.tensor_parallel)
    elif train.gpus:
        ranks = min(ranks, int(for_ranks[0].gpus / train.gpus))
    of_engines = Counter({name: size * engines for name, size in _engine_host(plan, shape).items()})
    of_ranks = Counter({name: size * ranks for name, size in _rank_host(plan, shape).items()})
    if plan.cluster.colocate or len({*map(id, (*for_engines, *for_ranks))}) == 1:
        nodes = [(of_ranks + of_engines, for_engines)]
    else:
        nodes = [(of_ranks, for_ranks), (of_engines, for_engines)]
    found = [
        Budget("host", "of a node's memory", dict(parts), _least(m.host_bytes for m in hosts))
        for parts, hosts in nodes
    ]
    return max(found, key=lambda budget: (not budget.fits, budget.need))


def _rank_host(plan: Plan, shape: Shape) -> Parts:
    train = plan.train
    if not plan.trains:  # It only makes the weights.
        return {"trainer": 4 * shape.parameters}
    state = trainer_state(shape, train, bool(plan.algorithm.kl_coef))
    trained = trained_parameters(shape, train) / train.ranks
    if not train.gpus:  # Without activations, which depend on how long the episodes turn out.
        return {"trainer": sum(state.values()) + 4 * trained}
    offloaded = state["optimiser"] * bool(train.offload_optimizer)
    return {
        "trainer": sum(state.values()) if plan.cluster.colocate else offloaded,
        "checkpoint being written": 12 * trained,
        "processes": GPU_PROCESS,
    }


def _engine_host(plan: Plan, shape: Shape) -> Parts:
    engine = plan.engine
    weights = engine_weights(shape, engine, _packed(plan))
    if not engine.gpus:
        return {"engines": weights + engine.cpu_cache_gb * GB}
    staged = weights * bool(plan.cluster.colocate)
    return {"engines' weights": staged, "processes": GPU_PROCESS * engine.tensor_parallel}


def _packed(plan: Plan) -> float | None:
    """Engines that load a quantised model themselves keep it so: in MXFP4, or else in FP8."""
    if not (plan.model and plan.own_weights and plan.own_weights.is_quantised):
        return None
    return 0.55 if plan.model.settings()["model_type"] == "gpt_oss" else 1


def _hosts(machines: Sequence[Machine], resource: str | None, gpus: float | None) -> list[Machine]:
    marked = (m for m in machines if resource is None or m.resources.get(resource))
    return [machine for machine in marked if machine.gpus >= (gpus or 0)]


def _gpu_room(machines: Sequence[Machine], share: float) -> float | None:
    least = _least(machine.gpu_bytes for machine in machines)
    return least and least * share


def _least(sizes: Iterable[int | None]) -> int | None:
    return min(filter(None, sizes), default=None)
