"""Whether a model still learns a right answer that is the slow one, when steps carry stragglers."""

from benchmarks.quickstart import LEAST_LIFT, measure
from benchmarks.report import Options

SETTINGS = ["env=benchmarks.slow_answers_env", "train.max_staleness=2", "rollout.stragglers=carry"]


def main() -> None:
    options = Options.parse()
    small = ["train.steps=1", "model.warm_start.steps=10"] * options.smoke
    lifts = []
    for seed in range(options.rounds_or()):
        run = measure([*SETTINGS, f"run.seed={seed}", *small, *options.overrides])
        print(f"  Seed {seed}: {run.before:.2f} to {run.after:.2f}, in {run.seconds:.0f} s")
        lifts.append(run.after - run.before)
    if not options.smoke and min(lifts) < LEAST_LIFT:
        raise SystemExit(f"Held-out success on the slow chore rose by less than {LEAST_LIFT}.")


if __name__ == "__main__":
    main()
