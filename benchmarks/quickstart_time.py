"""How soon the quickstart has taken its first training step, and how soon it ends."""

from benchmarks.quickstart import FIRST_STEP_SECONDS, MOST_SECONDS, measure
from benchmarks.report import Options, Row, Side, report

SMOKE = ["train.steps=1", "model.warm_start.steps=10", "env.eval_size=4"]


def main() -> None:
    options = Options.parse()
    settings = [*SMOKE * options.smoke, *options.overrides]
    runs = [measure([f"run.seed={seed}", *settings]) for seed in range(options.rounds_or(3))]
    for run in runs:
        print(f"  Held-out success: {run.before:.2f} before, {run.after:.2f} after")
    first = Side("first step", [run.first_step_seconds for run in runs])
    end = Side("end", [run.seconds for run in runs])
    report(
        options,
        Row("quickstart_first_step", "s", first, Side("limit", [FIRST_STEP_SECONDS]), target=1),
        Row("quickstart_end", "s", end, Side("limit", [MOST_SECONDS]), target=1),
    )


if __name__ == "__main__":
    main()
