"""Steps an hour at staleness 4, beside our own staleness 0, when tool time has a long tail."""

from dataclasses import replace

from benchmarks.report import Options, Row, report
from benchmarks.runs import ENDLESS, Command, alternate_runs, as_rates, job, random_model

TARGET, STALENESS = 2.8, 4
GROUPS, GROUP_SIZE, TURNS, REPLY_TOKENS = 4, 8, 4, 24
"""A reply is about as long as one of the quickstart's calls."""


def main() -> None:
    options = Options.parse()
    groups, group_size, median = (1, 2, 0.01) if options.smoke else (GROUPS, GROUP_SIZE, 0.2)
    settings = [
        f"rollout.groups_per_step={groups}",
        f"rollout.group_size={group_size}",
        f"env.turns={TURNS}",
        f"env.max_token_length={REPLY_TOKENS}",
        f"env.tool_seconds={median}",
        "env.tool_sigma=1.2",
        "env.tool_call_parser=any_reply",
        f"train.steps={ENDLESS}",
        *options.overrides,
    ]
    work = {
        "train/sampled_tokens": groups * group_size * TURNS * REPLY_TOKENS,
        "groups/uniform": 0,
        "tools/errors": 0,
    }
    # The batches in flight tend to end together, so a lap is one of each.
    steps = STALENESS + 1
    with random_model() as model:
        commands = []
        for staleness, timed in ((STALENESS, 6), (0, 3)):
            arguments = job("train", model, *settings, f"train.max_staleness={staleness}")
            command = Command(f"staleness {staleness}", arguments, work, warm_up=staleness + 1)
            commands.append(replace(command, laps=1 if options.smoke else timed))
        laps = alternate_runs(commands, options.rounds_or(), lines=steps)
    stale, fresh = as_rates(laps, steps * 3600)
    report(options, Row("async", "steps/h", stale, fresh, TARGET, is_rate=True))


if __name__ == "__main__":
    main()
