"""How much the quickstart learns, and how long the whole command takes.

Each argument is one run's overrides: python -m benchmarks.quickstart "train.ranks=2 run.seed=1"
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RUNS = ["run.seed=0", "run.seed=1", "run.seed=2", "train.lr=0"]
LEAST_LIFT, LEAST_SUCCESS, MOST_SECONDS = 0.3, 0.7, 360
NOISE = 0.1
"""About 2.5 standard deviations of the difference between two evaluations of one model."""


def measure(overrides: list[str]) -> tuple[float, float, float, float]:
    """Success before and after, the greatest staleness, and seconds."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.monotonic()
        command = [sys.executable, "-m", "rollout", "train", *overrides, f"run.dir={folder}"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds = time.monotonic() - started
        lines = Path(folder, "metrics.jsonl").read_text().splitlines()
    first, *steps = map(json.loads, lines)
    staleness = max(step["staleness/max"] for step in steps)
    return first["eval/success"], steps[-1]["eval/success"], staleness, seconds


def main() -> None:
    print("| Overrides | Before | After | Greatest staleness | Seconds |\n|---|---|---|---|---|")
    met = True
    for run in sys.argv[1:] or RUNS:
        before, after, staleness, seconds = measure(run.split())
        print(f"| `{run}` | {before:.2f} | {after:.2f} | {staleness} | {seconds:.0f} |", flush=True)
        if "train.lr=0" in run.split():
            met &= after - before < NOISE
        else:
            met &= after >= max(LEAST_SUCCESS, before + LEAST_LIFT) and seconds <= MOST_SECONDS
    sys.exit(0 if met else "A run missed its target.")


if __name__ == "__main__":
    main()
