"""Throughput of 30-turn episodes with the default snapshots, beside that with none."""

from benchmarks.report import Options, Row, report
from benchmarks.runs import ENDLESS, SCRIPTED, Command, alternate_runs, as_rates, job, random_model

TARGET, TURNS, GROUPS, EPISODES = 0.95, 30, 4, 32
TOOL_SECONDS = (0.0, 0.2)
"""With none, the cores are the limit, and all that a snapshot takes comes out of the turns."""


def main() -> None:
    options, rows = Options.parse(), []
    with random_model() as model:
        for seconds in TOOL_SECONDS:
            settings = [SCRIPTED, f"env.turns={TURNS}", f"env.tool_seconds={seconds}"]
            settings += [f"process.groups={ENDLESS}", f"rollout.groups_per_step={GROUPS}"]
            settings += [f"rollout.max_episodes={EPISODES}", *options.overrides]
            commands = [
                Command(label, job("process", model, *settings, *own), laps=3 if seconds else 9)
                for label, own in (("snapshots", []), ("none", ["rollout.snapshot_turns=null"]))
            ]
            ours, baseline = as_rates(alternate_runs(commands, options.rounds_or()), EPISODES)
            name = f"snapshot_cost, tools of {seconds:g} s"
            rows.append(Row(name, "episodes/s", ours, baseline, TARGET, is_rate=True))
    report(options, *rows)


if __name__ == "__main__":
    main()
