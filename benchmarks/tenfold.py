"""Ten times the episodes should take at most eleven times as long, start-up apart."""

from benchmarks.command_times import command_times
from benchmarks.report import Options, Row, Side, report
from benchmarks.runs import random_model

GROUP_SIZE, TURNS = 8, 4


def main() -> None:
    options = Options.parse()
    few = 1 if options.smoke else 20
    sides = {groups: Side(f"{groups * GROUP_SIZE} episodes") for groups in (10 * few, few)}
    with random_model() as model:
        for _ in range(options.rounds_or()):
            for groups, side in sides.items():
                times, seconds = command_times(model, groups, GROUP_SIZE, TURNS, *options.overrides)
                side.samples.append(1000 * seconds / len(times))
    report(options, Row("tenfold", "ms an episode", sides[10 * few], sides[few], target=10 / 11))


if __name__ == "__main__":
    main()
