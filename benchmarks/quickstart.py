"""How much the quickstart learns, how soon it takes its first step, and how soon it ends.

Each argument is one run's overrides: python -m benchmarks.quickstart "train.ranks=2 run.seed=1"
"""

import json
import sys
from typing import NamedTuple

from benchmarks.runs import Command, running

RUNS = ["run.seed=0", "run.seed=1", "run.seed=2", "train.lr=0"]
LEAST_LIFT, LEAST_SUCCESS = 0.3, 0.7
FIRST_STEP_SECONDS, MOST_SECONDS = 90, 120
NOISE = 0.1
"""About 2.5 standard deviations of the difference between two evaluations of one model."""


class Result(NamedTuple):
    before: float
    after: float
    staleness: int
    first_step_seconds: float
    """Until step 1 is done: start-up, the warm start and the first evaluation included."""
    seconds: float


def measure(overrides: list[str]) -> Result:
    with running(Command("The quickstart", ["rollout", "train", *overrides])) as run:
        first_step = run.lap(2)
        run.finish()
        seconds = first_step + run.lap(0)
        lines = (run.folder / "metrics.jsonl").read_text().splitlines()
    first, *steps = map(json.loads, lines)
    staleness = max(step["staleness/max"] for step in steps)
    return Result(first["eval/success"], steps[-1]["eval/success"], staleness, first_step, seconds)


def main() -> None:
    print("| Overrides | Before | After | Greatest staleness | First step, s | End, s |")
    print("|---|---|---|---|---|---|")
    met = True
    for run in sys.argv[1:] or RUNS:
        before, after, staleness, first_step, seconds = measure(run.split())
        times = f"{first_step:.0f} | {seconds:.0f}"
        print(f"| `{run}` | {before:.2f} | {after:.2f} | {staleness} | {times} |", flush=True)
        if "train.lr=0" in run.split():
            met &= after - before < NOISE
        else:
            met &= after >= max(LEAST_SUCCESS, before + LEAST_LIFT)
            met &= first_step <= FIRST_STEP_SECONDS and seconds <= MOST_SECONDS
    sys.exit(0 if met else "A run missed its target.")


if __name__ == "__main__":
    main()
