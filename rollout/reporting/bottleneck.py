"""Says what holds a run back, and which override would relieve it, if any would."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rollout.reporting import remedies
from rollout.reporting.remedies import JudgedRun, Line
from rollout.storage.status import Machine

RECENT_LINES = 50
PHASES = ("rollout", "train", "weights", "eval")
STAGES = ("queue", "sandbox", "engine", "parser", "tools", "reward", "snapshot")
WORTH_OVERLAPPING = 0.25
"""The share of the time that both rollouts and training take before overlap beats more hardware."""
WORTH_FEEDING = 0.15
"""Once they overlap, a trainer that waits this share of the time gains nothing from more speed."""
IDLE_BELOW = 0.5
EXPLAINS_LITTLE = 0.2
"""Of the wait for a batch, the share below which its episodes' mean time is not the cause."""


def bottleneck(
    metrics: Sequence[Line], config: Mapping[str, Any], machine: Machine | None = None
) -> str | None:
    """Names the bottleneck and its remedy, from the latest metrics and the run's config.

    None when the lines hold no times. Without the driver's `machine`, a remedy says what hardware
    it needs.
    """
    steps = [line for line in metrics if line.get("time/train") is not None]
    # The first step pays for warming up.
    lines = (steps[1:] or steps or metrics)[-RECENT_LINES:]
    if (config.get("cluster") or {}).get("address"):
        machine = None
    if not steps:
        return _in_episodes(JudgedRun(lines, config, machine), "Episodes")
    lines = [_without_compulsory_evaluation(line, config) for line in lines]
    return _in_training(JudgedRun(lines, config, machine))


def mean_waits(episodes: Iterable[Sequence[Sequence[Any]] | None]) -> dict[str, float]:
    """The `wait/STAGE` metrics, from the spans of those episodes that have any."""
    sums: dict[str, float] = defaultdict(float)
    count = 0
    for spans in filter(None, episodes):
        count += 1
        for stage, _, seconds in spans:
            sums[f"wait/{stage}"] += seconds
    return {key: seconds / count for key, seconds in sums.items()}


def _without_compulsory_evaluation(line: Line, config: Mapping[str, Any]) -> Line:
    """The last step is evaluated whatever `rollout.eval_every` is."""
    run, step = JudgedRun([], config), line.get("step", 0)
    is_optional = step % run.setting("rollout.eval_every", 1) == 0
    if is_optional and step != run.setting("train.steps"):
        return line
    return {key: value for key, value in line.items() if key != "time/eval"}


def _in_training(run: JudgedRun) -> str | None:
    if not (shares := run.shares("time", PHASES)):
        return None
    phase = max(shares, key=shares.__getitem__)
    if phase == "train" and not run.takes_turns and shares["rollout"] >= WORTH_FEEDING:
        phase = "rollout"
    share = f"{shares[phase]:.0%} of the time"
    if phase == "eval":
        return f"Evaluation takes {share}: {run.doubled('rollout.eval_every')} halves that."
    if phase == "weights":
        remedy = run.doubled("rollout.groups_per_step")
        return f"Sending weights takes {share}: {remedy} sends them half as often for each episode."
    if phase == "rollout" and run.setting("run_api.url"):
        return (
            f"The trainer waits for the run-api {share}: start more senders. "
            f"If the engines are the slow part, {remedies.for_engines(run)}."
        )
    alternate = run.takes_turns and min(shares["rollout"], shares["train"]) >= WORTH_OVERLAPPING
    if alternate and not _compete_for_cores(run):
        return (
            f"Rollouts ({shares['rollout']:.0%} of the time) and the trainer "
            f"({shares['train']:.0%}) wait for each other: `train.max_staleness=1` overlaps them."
        )
    if phase == "train":
        if run.engine.is_hosted:
            return f"Tinker's training takes {share}, and no override here speeds it up."
        return f"The trainer takes {share}: {remedies.for_trainer(run)}."
    return _in_rollouts(run, share)


def _compete_for_cores(run: JudgedRun) -> bool:
    """Overlap gains nothing where the engines and the trainer each keep every core busy."""
    samples = run.shares("wait", STAGES).get("engine", 0) >= IDLE_BELOW
    return samples and all(remedies.has_every_core(run, part) for part in ("engine", "train"))


def _in_rollouts(run: JudgedRun, share: str) -> str:
    episode, waited = sum(run.mean(f"wait/{stage}") for stage in STAGES), run.mean("time/rollout")
    waves = math.ceil(run.batch / run.setting("rollout.max_episodes", run.batch))
    idle = run.mean("busy/engines", 1.0) < IDLE_BELOW
    timed = episode > run.mean("wait/queue")
    # No stage is to blame if the usual episode is over long before its batch is.
    explained = episode * waves / waited
    if timed and (explained < EXPLAINS_LITTLE or (idle and waves == 1 and explained < 0.5)):
        staleness = run.setting("train.max_staleness", 0)
        remedy = f"`train.max_staleness={staleness + 1}` starts the next batch meanwhile"
        if staleness and run.setting("rollout.stragglers") != "carry":
            remedy = "`rollout.stragglers=carry` goes on, and trains them when they end"
        return (
            f"The trainer waits {share} for each batch's slowest episodes: a batch takes "
            f"{waited:.3g} s, and a scored episode {episode:.3g} s on average. {remedy}."
        )
    return _in_episodes(run, f"The trainer waits for rollouts {share}, and episodes") or (
        f"The trainer waits for rollouts {share}. "
        f"If the engines are the slow part, {remedies.for_engines(run)}."
    )


def _in_episodes(run: JudgedRun, subject: str) -> str | None:
    shares = run.shares("wait", STAGES)
    if not any(share for stage, share in shares.items() if stage != "queue"):
        return None  # An environment that runs its own episodes has only its queue timed.
    stage = max(shares, key=shares.__getitem__)
    where, remedy = _relief(run, stage)
    return f"{subject} spend {shares[stage]:.0%} of their time {where}: {remedy}."


def _relief(run: JudgedRun, stage: str) -> tuple[str, str]:
    load = run.mean("load/sandboxes")
    match stage:
        case "queue" | "sandbox" if stage == "queue" or load >= 1:
            return "waiting for a free sandbox", f"{run.doubled('sandbox.max_per_node')} makes more"
        case "sandbox":
            return "waiting for a sandbox to start and be set up", remedies.for_starts(run)
        case "parser":
            return "in the parser", remedies.more_actors(run, "cluster.parser_workers")
        case "reward":
            return "waiting for their reward", remedies.more_actors(run, "cluster.reward_actors")
        case "snapshot":
            return "taking snapshots", f"{run.doubled('rollout.snapshot_turns')} takes half as many"
        case "tools":
            remedy = remedies.for_pools if load >= IDLE_BELOW else remedies.more_at_once
            return "in tool calls", remedy(run)
    if not run.engine.holds_weights:
        wider = f"{run.doubled('engine.max_batch')} sends it more requests at once"
        full = run.mean("load/engines") >= 1
        return "waiting for the server", wider if full else remedies.more_at_once(run)
    return "waiting for the engines", remedies.for_engines(run)
