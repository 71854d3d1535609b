"""Which learning rate brings each side of time_to_quality there soonest."""

from benchmarks.report import Options
from benchmarks.time_to_quality import shared_overrides, time_run

TRIED = (2e-5, 4e-5, 8e-5)
SIDES = ("ours", "vllm")
"""TRL learns alike in both of its modes."""
FIRST_SEED = 100
"""Apart from the seeds that are published."""


def main() -> None:
    options = Options.parse()
    with shared_overrides(options.smoke) as shared:
        for seed in range(FIRST_SEED, FIRST_SEED + options.rounds_or(1)):
            for rate in TRIED[:1] if options.smoke else TRIED:
                print(f"Rate {rate:g}, seed {seed}", flush=True)
                for side in SIDES:
                    try:
                        time_run(side, [*shared, f"run.seed={seed}", f"train.lr={rate}"], options)
                    except SystemExit as failure:
                        print(" ", *str(failure).splitlines()[-3:])


if __name__ == "__main__":
    main()
