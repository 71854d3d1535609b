"""The episodes that GRPO and distillation need to reach a held-out success of 0.8.

python -m benchmarks.distillation [FOLDER] keeps its models and results there, and resumes from it.
A seed's teacher is that seed's quickstart after its last step. Both sides start where it started.
"""

import asyncio
import json
import math
import sys
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.in_process import training
from sandboxes.temporary import temporary_folder

SEEDS = (0, 1, 2)
RATES = {"grpo": (1.5e-4, 3e-4, 7.5e-5), "distill": (1.5e-4, 3e-4, 6e-4)}
QUICKSTART = "grpo", 1.5e-4
GOAL, MOST_STEPS, TARGET = 0.8, 50, 2
MOST_EPISODES = MOST_STEPS * 64
EVAL_EVERY = 2
WORTH_EVALUATING = 0.65
"""No evaluation is spent while the mean reward of the steps since the last chance is below this."""


async def episodes_to_goal(folder: Path, algorithm: str, rate: float, seed: int) -> dict[str, Any]:
    start, teacher = folder / f"start-{seed}", folder / f"teacher-{seed}"
    overrides = [f"algorithm={algorithm}", f"train.lr={rate}", f"run.seed={seed}"]
    overrides += [f"algorithm.teacher.model={teacher}"] * (algorithm == "distill")
    makes_teacher = (algorithm, rate) == QUICKSTART
    rewards, success, episodes = [], {}, None
    async with training(overrides, start) as run:
        for step in range(1, MOST_STEPS + 1):
            rewards.append(await run.step())
            is_due = step % EVAL_EVERY == 0 and fmean(rewards[-EVAL_EVERY:]) >= WORTH_EVALUATING
            if (is_due and not episodes) or step == MOST_STEPS:
                success[step] = await run.held_out_success()
                if success[step] >= GOAL:
                    episodes = episodes or run.episodes
            if episodes and not makes_teacher:
                break
        if makes_teacher:
            run.save(teacher)
    return {"episodes": episodes, "success": success, "rewards": rewards}


def measured(folder: Path, algorithm: str, rate: float, seed: int) -> float:
    """Infinite if the run did not reach the goal."""
    path = folder / f"{algorithm}-{rate:g}-{seed}.json"
    if not path.exists():
        path.write_text(json.dumps(asyncio.run(episodes_to_goal(folder, algorithm, rate, seed))))
    return json.loads(path.read_text())["episodes"] or math.inf


def main() -> None:
    best = dict.fromkeys(RATES, math.inf)
    print("| Algorithm | Rate | Episodes, by seed | Mean |\n|---|---|---|---|")
    with temporary_folder("distillation") as temp:
        folder = Path(sys.argv[1] if sys.argv[1:] else temp).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        for rates in zip(*RATES.values(), strict=True):
            for algorithm, rate in zip(RATES, rates, strict=True):
                counts = [measured(folder, algorithm, rate, seed) for seed in SEEDS]
                # A run that never got there counts in GRPO's favour, on either side.
                most = MOST_EPISODES if algorithm == "grpo" else math.inf
                mean = fmean(min(count, most) for count in counts)
                best[algorithm] = min(best[algorithm], mean)
                shown = ", ".join(f"{count:g}" for count in counts)
                print(f"| {algorithm} | {rate:g} | {shown} | {mean:.0f} |", flush=True)
    ratio = best["grpo"] / best["distill"]
    print(f"At their best rates, GRPO needs {ratio:.2f} times the episodes. Target: {TARGET}.")
    sys.exit(0 if ratio >= TARGET else "It missed its target.")


if __name__ == "__main__":
    main()
