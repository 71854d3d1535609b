"""Steps an hour at staleness 4 when 1 episode in 50 takes 100 times as long, beside none slow."""

from benchmarks.report import Options, Row, report
from benchmarks.runs import ENDLESS, SCRIPTED, Command, alternate_runs, as_rates, job, random_model

TARGET, STALENESS = 0.5, 4
GROUPS, GROUP_SIZE, EPISODE_SECONDS = 2, 8, 2
STEPS = 100
"""In a sample. A slow episode outlasts several."""


def main() -> None:
    options = Options.parse()
    seconds, steps, laps = (0.01, 2, 1) if options.smoke else (EPISODE_SECONDS, STEPS, 5)
    settings = [
        *(SCRIPTED, "train.max_logprob_gap=1e6", "env.turns=1", f"env.tool_seconds={seconds}"),
        *(f"rollout.groups_per_step={GROUPS}", f"rollout.group_size={GROUP_SIZE}"),
        *(f"train.max_staleness={STALENESS}", f"train.steps={ENDLESS}", "env.terminal_timeout=600"),
        *("rollout.stragglers=carry", "rollout.max_episodes=512", "sandbox.max_per_node=512"),
        *options.overrides,
    ]
    work = {"tools/errors": 0, "episodes/lost": 0}
    with random_model() as model:
        slow, usual = (job("train", model, *settings, f"env.slow_share={n}") for n in (0.02, 0))
        commands = [
            Command("1 in 50 slow", slow, work, STALENESS + 1, laps),
            Command("none slow", usual, work, STALENESS + 1),
        ]
        times = alternate_runs(commands, options.rounds_or(3), lines=steps)
    carried, plain = as_rates(times, steps * 3600)
    report(options, Row("stragglers", "steps/h", carried, plain, TARGET, is_rate=True))


if __name__ == "__main__":
    main()
