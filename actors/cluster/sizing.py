"""Chooses the sizes that a run leaves unset so that it fits, or else finds overrides that would."""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from actors.cluster.shares import shortage, with_gpu_shares
from actors.memory.budgets import Budget, budgets
from actors.memory.hardware import Machine
from actors.memory.shape import Shape
from actors.plan import Plan
from actors.rpc.handle import ClusterError

Overrides = dict[str, Any]
LEAST_CONTEXT, LEAST_MICRO_BATCH = 4096, 1024
MOST_OVERRIDES, MOST_REMEDIES = 4, 3
COUNTS = ("train.ranks", "train.sequence_parallel", "engine.tensor_parallel")
"""The largest value of these may be one that the nodes cannot place."""


@dataclass(frozen=True)
class Sized:
    plan: Plan
    """With its GPU shares filled in."""
    chosen: Overrides
    """The unset sizes that had to differ from their defaults."""
    budgets: list[Budget]

    @property
    def fits(self) -> bool:
        return all(budget.fits for budget in self.budgets)


class Sizer:
    def __init__(self, shape: Shape, machines: Sequence[Machine]) -> None:
        self._shape, self._machines = shape, machines
        self._nodes = [machine.resources for machine in machines]

    def size(self, plan: Plan) -> Sized:
        """The first choice that fits, or else the closest. The nodes can place `plan` as it is."""
        as_given = self._sized(plan, {})
        assert as_given
        if as_given.fits or not plan.cluster.check_memory:
            return as_given
        tried = [as_given]
        for sized in self._choices(plan, self._unset(plan)):
            if sized.fits:
                return sized
            tried.append(sized)
        return min(tried, key=_excess)

    def remedies(self, plan: Plan) -> list[Overrides]:
        """Sets of overrides with which the run fits, the shortest first."""
        levers, found = self._levers(plan), list[Overrides]()
        for count in range(1, MOST_OVERRIDES + 1):
            for keys in itertools.combinations(levers, count):
                is_new = not any(known.keys() <= {*keys} for known in found)
                if is_new and (remedy := self._mildest(plan, {key: levers[key] for key in keys})):
                    found.append(remedy)
                if len(found) == MOST_REMEDIES:
                    return found
        return found

    def _mildest(self, plan: Plan, levers: Mapping[str, list[Any]]) -> Overrides | None:
        """Values of all these keys with which the run fits. None goes further than it must."""
        tried = (values if key in COUNTS else values[-1:] for key, values in levers.items())
        boldest = (dict(zip(levers, values, strict=True)) for values in itertools.product(*tried))
        if not (overrides := next((each for each in boldest if self._can_fit(plan, each)), None)):
            return None
        for key, values in levers.items():
            milder = [overrides | {key: value} for value in values]
            overrides = next(each for each in milder if self._can_fit(plan, each))
        return overrides

    def _unset(self, plan: Plan) -> dict[str, list[Any]]:
        """The values that each may take. The first keys are the last to leave their defaults."""
        engine, train = plan.engine, plan.train
        assert engine.context_length
        placed = with_gpu_shares(plan, self._nodes)
        options: dict[str, list[Any]] = {}
        if placed.engine.gpus and "context_length" not in engine.model_fields_set:
            lengths = _below(engine.context_length, LEAST_CONTEXT)
            options["engine.context_length"] = [engine.context_length, *lengths]
        if placed.engine.gpus and "tensor_parallel" not in engine.model_fields_set:
            options["engine.tensor_parallel"] = [1, *self._tensor_parallel(plan)]
        if placed.train.gpus and train.offload_optimizer is None:
            options["train.offload_optimizer"] = [None, True]
        if placed.train.gpus and "micro_batch_tokens" not in train.model_fields_set:
            tokens = train.micro_batch_tokens
            options["train.micro_batch_tokens"] = [tokens, *_below(tokens, LEAST_MICRO_BATCH)]
        return options

    def _levers(self, plan: Plan) -> dict[str, list[Any]]:
        """What a user could change, each with its mildest value first."""
        engine, train, shape = plan.engine, plan.train, self._shape
        assert engine.context_length
        gpus = sum(machine.gpus for machine in self._machines)
        can_split = train.layout != "padded" and not any(layer.state for layer in shape.layers)
        teams = [n for n in (2, 4, 8) if n > train.sequence_parallel and shape.heads % n == 0]
        of_engines: dict[str, list[Any]] = {
            "engine.tensor_parallel": self._tensor_parallel(plan),
            "engine.replicas": [None] * (engine.replicas > 1),
            "engine.gpus": [None] * (0 < (engine.gpus or 0) < 1),
            "engine.context_length": _below(engine.context_length, LEAST_MICRO_BATCH),
        }
        of_ranks: dict[str, list[Any]] = {
            "train.ranks": sorted(n for n in {gpus, *_below(gpus, 2)} if n > train.ranks),
            "train.offload_optimizer": [True] * (train.offload_optimizer is False),
            "train.activation_checkpointing": [True] * (train.activation_checkpointing is False),
            "train.micro_batch_tokens": _below(train.micro_batch_tokens, LEAST_MICRO_BATCH),
            "train.sequence_parallel": teams * can_split,
            "train.gpus": [None] * bool(train.gpus),
            "cluster.colocate": [None] * (plan.cluster.colocate is False),
            "train.max_staleness": [0] * bool(train.max_staleness),
            "train.dtype": ["bfloat16"] * (train.dtype == "float32" or not gpus),
            "train.lora_rank": [32] * (not train.lora_rank),
        }
        levers, unset = (of_ranks if plan.trains else {}) | of_engines, self._unset(plan)
        return {key: values for key, values in levers.items() if values and key not in unset}

    def _tensor_parallel(self, plan: Plan) -> list[int]:
        engine, most = plan.engine, max(machine.gpus for machine in self._machines)
        if not (engine.package == "vllm" and engine.leaves_gpus_unset):
            return []
        ways = (n for n in (2, 4, 8) if engine.tensor_parallel < n <= most)
        return [n for n in ways if self._shape.heads % n == 0]

    def _can_fit(self, plan: Plan, overrides: Overrides) -> bool:
        plan = overridden(plan, overrides)
        if not self._sized(plan, {}):
            return False
        options = self._unset(plan)
        for key in options.keys() & {"engine.context_length", "train.micro_batch_tokens"}:
            options[key] = options[key][-1:]  # Less of these never takes more.
        return any(sized.fits for sized in self._choices(plan, options))

    def _choices(self, plan: Plan, options: Mapping[str, list[Any]]) -> Iterator[Sized]:
        for values in itertools.product(*options.values()):
            pairs = zip(options, values, strict=True)
            chosen = {key: value for key, value in pairs if value != _value(plan, key)}
            if sized := self._sized(plan, chosen):
                yield sized

    def _sized(self, plan: Plan, chosen: Overrides) -> Sized | None:
        """None if the nodes cannot place it."""
        try:
            placed = with_gpu_shares(overridden(plan, chosen), self._nodes)
        except ClusterError:
            return None
        if shortage(placed, self._nodes) or placed.train.ranks % placed.train.sequence_parallel:
            return None
        return Sized(placed, chosen, budgets(placed, self._shape, self._machines))


def overridden(plan: Plan, overrides: Overrides) -> Plan:
    for key, value in overrides.items():
        part, _, name = key.partition(".")
        update = {name: value}
        if key == "engine.tensor_parallel":
            update["gpus"] = value
        section = getattr(plan, part).model_copy(update=update)
        if key == "engine.replicas" and value is None:
            section.replicas = 1
            section.model_fields_set.remove(name)
        plan = replace(plan, **{part: section})
    return plan


def written(overrides: Overrides) -> str:
    """As on the command line."""
    return " ".join(
        f"{key}={json.dumps(value)}".replace('"', "") for key, value in overrides.items()
    )


def _value(plan: Plan, key: str) -> Any:
    part, _, name = key.partition(".")
    return getattr(getattr(plan, part), name)


def _below(size: int, least: int) -> list[int]:
    """The powers of two, from the largest."""
    return [2**n for n in range(size.bit_length(), 0, -1) if least <= 2**n < size]


def _excess(sized: Sized) -> float:
    return sum(each.need - each.room for each in sized.budgets if each.room and not each.fits)
