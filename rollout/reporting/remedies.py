"""Words the remedy for each bottleneck. An override is named only where it has room to help."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, Literal

from actors.config import ENGINES, EngineKind
from rollout.storage.status import Machine

Line = Mapping[str, Any]
Part = Literal["engine", "train"]

_COUNTS = {"engine": "engine.replicas", "train": "train.ranks"}


@dataclass(frozen=True)
class JudgedRun:
    lines: Sequence[Line]
    config: Mapping[str, Any]
    machine: Machine | None = None
    """Set only if every actor ran on it."""

    def mean(self, key: str, otherwise: float = 0.0) -> float:
        values = [line[key] for line in self.lines if line.get(key) is not None]
        return fmean(values) if values else otherwise

    def shares(self, prefix: str, names: Sequence[str]) -> dict[str, float]:
        sums = {n: sum(line.get(f"{prefix}/{n}") or 0 for line in self.lines) for n in names}
        total = sum(sums.values())
        return {name: part / total for name, part in sums.items()} if total > 0 else {}

    def setting(self, key: str, otherwise: Any = None) -> Any:
        section, name = key.split(".")
        value = (self.config.get(section) or {}).get(name)
        return otherwise if value is None else value

    def doubled(self, key: str, at_least: int = 1) -> str:
        return f"`{key}={max(at_least, 2 * self.setting(key, 1))}`"

    @property
    def engine(self) -> EngineKind:
        return ENGINES[self.setting("engine.backend", "vllm")]

    @property
    def trains(self) -> bool:
        return any("time/train" in line for line in self.lines)

    @property
    def evaluates(self) -> bool:
        return not self.trains and all("eval/episodes" in line for line in self.lines)

    @property
    def takes_turns(self) -> bool:
        overlaps = self.setting("train.max_staleness") or self.setting("run_api.url")
        return self.trains and not overlaps

    @property
    def concurrency_key(self) -> str:
        return "env.max_eval_workers" if self.evaluates else "rollout.max_episodes"

    @property
    def batch(self) -> int:
        return self.setting("rollout.group_size", 1) * self.setting("rollout.groups_per_step", 1)

    @property
    def available(self) -> float:
        """How many episodes the job could run at once, if no limit held it back."""
        if self.trains:
            return self.batch * (self.setting("train.max_staleness", 0) + 1)
        if self.evaluates:
            return self.mean("eval/episodes") + self.mean("eval/lost")
        return self.setting("process.groups", math.inf) * self.setting("rollout.group_size", 1)


def for_trainer(run: JudgedRun) -> str:
    if run.machine:
        return _on_this_machine(run, run.machine, "train")
    if run.setting("train.gpus") == 0:
        return "only more cores speed it up, since its ranks share those of their node"
    return "only more GPUs or cores speed it up, with one of `train.ranks` for each GPU"


def for_engines(run: JudgedRun) -> str:
    engines = max(run.setting("engine.replicas", 1), round(run.mean("cluster/engines")))
    size = run.setting("rollout.group_size")
    # A group stays on one engine. The groups of an evaluation or a run-api have other sizes.
    is_known = size and not run.evaluates and not run.setting("run_api.url")
    groups = run.available / size if is_known else math.inf
    if run.machine and not _has_gpus(run, run.machine, "engine"):
        return _on_this_machine(run, run.machine, "engine")
    if groups <= engines:
        return "each group already has an engine to itself, so only faster ones help"
    if run.machine:
        return _on_this_machine(run, run.machine, "engine")
    if run.setting("engine.max_replicas"):
        return _higher_ceiling(run, "engine.max_replicas", engines)
    more = run.doubled("engine.replicas", at_least=2 * engines)
    return f"{more} shares out their work, given GPUs or nodes for the new ones"


def for_pools(run: JudgedRun) -> str:
    pools = max(run.setting("sandbox.pools", 1), round(run.mean("cluster/pools")))
    if run.setting("sandbox.max_pools") and not run.machine:
        return _higher_ceiling(run, "sandbox.max_pools", pools)
    return more_actors(run, "sandbox.pools", pools, run.setting("sandbox.max_pools", math.inf))


def for_starts(run: JudgedRun) -> str:
    """Warm sandboxes save their start, but never a task's own files and set-up."""
    set_up = "so look at the tasks' own files and set-up"
    if run.setting("sandbox.backend", "local") == "local":
        return f"a local one starts in milliseconds, {set_up}"
    at_once = min(run.available, run.setting(run.concurrency_key, 1))
    wanted = math.ceil(at_once / run.setting("sandbox.pools", 1))
    # A pool warms sandboxes only in the room that its leases leave.
    wanted = min(wanted, run.setting("sandbox.max_per_node", wanted))
    if run.setting("sandbox.warm", 0) >= wanted:
        return f"enough of them are kept ready, {set_up}"
    return f"`sandbox.warm={wanted}` saves the start, though not a task's own set-up"


def more_actors(run: JudgedRun, key: str, had: int | None = None, most: float = math.inf) -> str:
    had = run.setting(key, 1) if had is None else had
    if run.machine and had >= run.machine.cores:
        return "there is already an actor for each core, so only more cores help"
    if had >= most:
        return "the run already has as many actors as it may have"
    wanted = min(max(1, 2 * had), run.machine.cores if run.machine else math.inf, most)
    return f"`{key}={wanted}` shares out the work"


def more_at_once(run: JudgedRun) -> str:
    """Suggests more concurrent episodes, which hide latency that more hardware cannot cut."""
    key = run.concurrency_key
    if (limit := run.setting(key)) is None:
        return f"a higher `{key}` runs more of them at once, unless all run at once already"
    if run.available > limit:
        return f"{run.doubled(key)} runs more of them at once"
    if run.trains:
        batches = run.setting("train.max_staleness", 0) + 1
        return f"`train.max_staleness={batches}` runs another batch meanwhile"
    return "all of them already run at once, so no override speeds that up"


def has_every_core(run: JudgedRun, part: Part) -> bool:
    machine = run.machine
    return bool(
        machine and not _has_gpus(run, machine, part) and not _spare_threads(run, machine, part)
    )


def _higher_ceiling(run: JudgedRun, key: str, actors: int) -> str:
    if actors < run.setting(key):
        return f"the run has {actors} of the {run.setting(key)} that it may grow to, so add nodes"
    return f"{run.doubled(key)} lets the run grow further"


def _on_this_machine(run: JudgedRun, machine: Machine, part: Part) -> str:
    count = run.setting(_COUNTS[part], 1)
    if not _has_gpus(run, machine, part):
        if threads := _spare_threads(run, machine, part):
            return f"`{part}.threads={threads}` puts more of the {machine.cores} cores to work"
        return "every core is already in use, so only a GPU or more cores speed that up"
    taken = sum(run.setting(key, 1) * _gpus_each(run, own) for own, key in _COUNTS.items())
    more = min(count, math.floor((machine.gpus - taken) / _gpus_each(run, part)))
    if part == "engine":
        more = min(more, run.setting("engine.max_replicas", math.inf) - count)
    if more < 1:
        return "no further GPU is free for it, so only more or faster ones speed that up"
    return f"`{_COUNTS[part]}={count + more}` shares out the work"


def _gpus_each(run: JudgedRun, part: str) -> float:
    if part == "train":
        return run.setting("train.gpus", 1) if run.trains else 0
    return run.setting("engine.gpus", 1)


def _has_gpus(run: JudgedRun, machine: Machine, part: Part) -> bool:
    return bool(machine.gpus and _gpus_each(run, part))


def _spare_threads(run: JudgedRun, machine: Machine, part: Part) -> int | None:
    """The threads that each of the part's actors could have, if that is more than it has."""
    count = run.setting(_COUNTS[part], 1)
    if part == "train":
        usual = machine.cores // (1 if run.takes_turns else 2) // count
    else:
        usual = machine.cores // (1 if run.takes_turns and count == 1 else 2)
    possible = machine.cores // count
    return possible if possible > run.setting(f"{part}.threads", max(1, usual)) else None
