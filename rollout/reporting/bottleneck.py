"""Says what holds a run back, and which override would relieve it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from actors.config import ENGINES

RECENT_LINES = 50
PHASES = ("rollout", "train", "weights", "eval")
STAGES = ("queue", "sandbox", "engine", "parser", "tools", "reward", "snapshot")
WORTH_OVERLAPPING = 0.25
"""The share of the time that both rollouts and training take before overlap beats more hardware."""
WORTH_FEEDING = 0.15
"""Once they overlap, a trainer that waits this share of the time gains nothing from more speed."""
IDLE_BELOW = 0.5


def bottleneck(metrics: Sequence[Mapping[str, Any]], config: Mapping[str, Any]) -> str | None:
    """Names the bottleneck in one sentence, from the latest metrics and the run's config.

    None when the lines hold no times.
    """
    steps = [line for line in metrics if line.get("time/train") is not None]
    # The first step pays for warming up.
    run = _Run((steps[1:] or steps or metrics)[-RECENT_LINES:], config)
    if steps:
        return _in_training(run)
    return _in_episodes(run, "Episodes")


def mean_waits(episodes: Iterable[Sequence[Sequence[Any]] | None]) -> dict[str, float]:
    """The `wait/STAGE` metrics, from the spans of those episodes that have any."""
    sums: dict[str, float] = defaultdict(float)
    count = 0
    for spans in filter(None, episodes):
        count += 1
        for stage, _, seconds in spans:
            sums[f"wait/{stage}"] += seconds
    return {key: seconds / count for key, seconds in sums.items()}


@dataclass(frozen=True)
class _Run:
    lines: Sequence[Mapping[str, Any]]
    config: Mapping[str, Any]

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

    def more(self, count: str, ceiling: str, metric: str) -> str:
        """Twice the actors that it had. A run that scales itself needs a higher ceiling instead."""
        if self.setting(ceiling):
            return self.doubled(ceiling)
        return self.doubled(count, at_least=2 * round(self.mean(metric)))

    def more_engines(self) -> str:
        return self.more("engine.replicas", "engine.max_replicas", "cluster/engines")


def _in_training(run: _Run) -> str | None:
    if not (shares := run.shares("time", PHASES)):
        return None
    phase = max(shares, key=shares.__getitem__)
    synchronous = not run.setting("train.max_staleness") and not run.setting("run_api.url")
    if phase == "train" and not synchronous and shares["rollout"] >= WORTH_FEEDING:
        phase = "rollout"
    share = f"{shares[phase]:.0%} of the time"
    if phase == "eval":
        return f"Evaluation takes {share}: {run.doubled('rollout.eval_every')} halves that."
    if phase == "weights":
        remedy = run.doubled("rollout.groups_per_step")
        return f"Sending weights takes {share}: {remedy} sends them half as often for each episode."
    if phase == "rollout" and run.setting("run_api.url"):
        return (
            f"The trainer waits for the run-api {share}: start more senders, or give them "
            f"more engines with {run.more_engines()}."
        )
    if synchronous and min(shares["rollout"], shares["train"]) >= WORTH_OVERLAPPING:
        return (
            f"Rollouts ({shares['rollout']:.0%} of the time) and the trainer "
            f"({shares['train']:.0%}) wait for each other: `train.max_staleness=1` overlaps them."
        )
    if phase == "train":
        if ENGINES[run.setting("engine.backend", "vllm")].is_hosted:
            return f"Tinker's training takes {share}, and no override here speeds it up."
        return f"The trainer takes {share}: {run.doubled('train.ranks')} shares out its work."
    if _waits_for_stragglers(run):
        staleness = run.setting("train.max_staleness", 0) + 1
        return (
            f"The trainer waits {share} for each batch's slowest episodes, while the engines are "
            f"mostly idle: `train.max_staleness={staleness}` starts the next batch meanwhile."
        )
    return _in_episodes(run, f"The trainer waits for rollouts {share}, and episodes") or (
        f"The trainer waits for rollouts {share}: if the engines are the slow part, "
        f"{run.more_engines()} shares out their work."
    )


def _waits_for_stragglers(run: _Run) -> bool:
    episode = sum(run.mean(f"wait/{stage}") for stage in STAGES)
    batch = run.setting("rollout.group_size", 1) * run.setting("rollout.groups_per_step", 1)
    all_at_once = batch <= run.setting("rollout.max_episodes", batch)
    idle = run.mean("busy/engines", 1.0) < IDLE_BELOW
    return all_at_once and idle and 0 < episode < run.mean("time/rollout") / 2


def _in_episodes(run: _Run, subject: str) -> str | None:
    shares = run.shares("wait", STAGES)
    if not any(share for stage, share in shares.items() if stage != "queue"):
        return None  # An environment that runs its own episodes has only its queue timed.
    stage = max(shares, key=shares.__getitem__)
    where, remedy = _relief(run, stage)
    return f"{subject} spend {shares[stage]:.0%} of their time {where}: {remedy}."


def _relief(run: _Run, stage: str) -> tuple[str, str]:
    match stage:
        case "queue":
            return "waiting for a free sandbox", f"{run.doubled('sandbox.max_per_node')} makes more"
        case "sandbox":
            warm = run.doubled("sandbox.warm", run.setting("rollout.group_size", 1))
            return "waiting for a sandbox to start", f"{warm} keeps more of them ready"
        case "parser":
            return "in the parser", f"{run.doubled('cluster.parser_workers')} shares out its work"
        case "reward":
            actors = run.doubled("cluster.reward_actors")
            return "waiting for their reward", f"{actors} shares out the scoring"
        case "snapshot":
            return "taking snapshots", f"{run.doubled('rollout.snapshot_turns')} takes half as many"
        case "tools":
            more = run.more("sandbox.pools", "sandbox.max_pools", "cluster/pools")
            pools = f"{more} spreads them over more processes and nodes"
            crowded = run.mean("load/sandboxes") >= IDLE_BELOW
            return "in tool calls", pools if crowded else _more_at_once(run)
    if not ENGINES[run.setting("engine.backend", "vllm")].holds_weights:
        wider = f"{run.doubled('engine.max_batch')} sends it more requests at once"
        full = run.mean("load/engines") >= 1
        return "waiting for the server", wider if full else _more_at_once(run)
    return "waiting for the engines", f"{run.more_engines()} shares out their work"


def _more_at_once(run: _Run) -> str:
    """Suggests more concurrent episodes, which hide latency that more hardware cannot cut."""
    batch = run.setting("rollout.group_size", 1) * run.setting("rollout.groups_per_step", 1)
    batches = run.setting("train.max_staleness", 0) + 1
    trains = any("time/train" in line for line in run.lines)
    if trains and batch * batches <= run.setting("rollout.max_episodes", 0):
        return f"`train.max_staleness={batches}` runs another batch meanwhile"
    if not trains and all("eval/episodes" in line for line in run.lines):
        if workers := run.setting("env.max_eval_workers"):
            return f"`env.max_eval_workers={2 * workers}` runs more of them at once"
        return "a higher `env.max_eval_workers` runs more of them at once"
    return f"{run.doubled('rollout.max_episodes')} runs more of them at once"
