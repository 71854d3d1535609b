"""A turn's cost outside the model at turn 100, beside that at turn 2. Episodes run one by one."""

from benchmarks.command_times import command_times
from benchmarks.report import Options, Row, Side, report
from benchmarks.runs import random_model

MOST_GROWTH, EARLY, LATE = 1.5, 2, 100


def main() -> None:
    options = Options.parse()
    episodes = options.rounds_or(21)
    with random_model() as model:
        settings = ("rollout.max_episodes=1", *options.overrides)
        times, _ = command_times(model, episodes, 1, LATE, *settings)
    # From the command of the turn before to this turn's: one whole round of the loop.
    late, early = (
        Side(f"turn {turn}", [1000 * (own[turn - 1] - own[turn - 2]) for own in times])
        for turn in (LATE, EARLY)
    )
    report(options, Row("turn_cost", "ms", late, early, target=1 / MOST_GROWTH))


if __name__ == "__main__":
    main()
