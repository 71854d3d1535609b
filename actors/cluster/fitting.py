"""Fits a run to its machines' memory before any actor starts, and says how."""

import logging
from collections.abc import Sequence

from actors.cluster.shares import gpus_wanted
from actors.cluster.sizing import Sized, Sizer, written
from actors.memory.budgets import Budget
from actors.memory.engine import sequence_cache
from actors.memory.hardware import Machine
from actors.memory.shape import Shape, UnknownShape, shape_of
from actors.plan import Plan
from actors.rpc.handle import ClusterError

log = logging.getLogger(__name__)

OVERRULE = "To overrule this estimate, set cluster.check_memory=false"
UNMEASURED = "nvidia-smi does not tell the GPUs' memory, so the run is not checked against it"


class Fit:
    """Raises UnknownShape if the model cannot be sized."""

    def __init__(self, plan: Plan, machines: Sequence[Machine]) -> None:
        assert plan.model
        self.shape: Shape = shape_of(plan.model.settings())
        self._asked, self._sizer = plan, Sizer(self.shape, machines)
        self.sized: Sized = self._sizer.size(plan)

    @property
    def is_measured(self) -> bool:
        return all(each.room for each in self.sized.budgets if each.name != "host")

    def layout(self) -> str:
        plan = self.sized.plan
        engine, train = plan.engine, plan.train
        roles = _counted(engine.replicas, "engine")
        roles += f" of {engine.tensor_parallel} GPUs" * (engine.tensor_parallel > 1)
        roles += f" and {_counted(train.ranks, 'rank')}" * plan.trains
        gpus = _counted(gpus_wanted(plan), "GPU") if gpus_wanted(plan) else "CPUs"
        where = f"{'in turns ' * bool(plan.cluster.colocate)}on {gpus}"
        return f"{roles} {where}, with a context of {engine.context_length:,} tokens"

    def choices(self) -> str | None:
        chosen = self.sized.chosen
        if not (chosen and self.sized.fits):
            return None
        text = f"to fit, the run takes {written(chosen)}"
        if "engine.context_length" in chosen:
            text += ". Longer episodes are cut off there, and longer prompts are lost"
        return text

    def describe(self, budget: Budget) -> str:
        if budget.name != "engine" or not (budget.room and budget.fits):
            return str(budget)
        one = sequence_cache(self.shape, self.sized.plan.engine)
        sequences = int(1 + (budget.room - budget.need) / one) if one else 0
        return f"{budget}. With the rest, the cache holds {_counted(sequences, 'whole context')}"

    def advice(self) -> str:
        if remedies := self._sizer.remedies(self._asked):
            return f"It fits with {', or with '.join(f'`{written(each)}`' for each in remedies)}"
        return "No overrides were found that fit. Use larger machines or a smaller model"


def fitted(plan: Plan, machines: Sequence[Machine]) -> Plan | None:
    """The placed plan with its unset sizes chosen, or None if the model cannot be sized."""
    try:
        fit = Fit(plan, machines)
    except UnknownShape as error:
        log.warning(f"The run's memory is not checked: {error}.")
        return None
    over = [f"The {each.name} needs {each}." for each in fit.sized.budgets if not each.fits]
    if over and plan.cluster.check_memory:
        raise ClusterError(
            "\n".join(["the run does not fit.", *over, f"{fit.advice()}.", OVERRULE])
        )
    log.info(f"Plan: {fit.layout()}.")
    for budget in fit.sized.budgets:
        level = logging.INFO if budget.fits else logging.WARNING
        log.log(level, f"The {budget.name} needs {fit.describe(budget)}.")
    if choices := fit.choices():
        log.warning(f"{choices[0].upper()}{choices[1:]}.")
    if not fit.is_measured:
        log.warning(f"{UNMEASURED}.")
    return fit.sized.plan


def _counted(count: float, noun: str) -> str:
    return f"{count:g} {noun}{'s' * (count != 1)}"
