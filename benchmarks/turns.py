"""Turns a second with an instant model and Docker, beside ManagedServer and `docker exec`.

Containers are reset, or started and removed, on the clock. Needs root and `make test-setup`.
"""

from benchmarks.report import Options, Row, report
from benchmarks.runs import ENDLESS, SCRIPTED, Command, alternate_runs, as_rates, job, random_model
from benchmarks.shape import Shape
from tests.sandboxes.servers import dockerd

TARGET, NEW_TARGET = 10, 3


def main() -> None:
    options = Options.parse()
    shape = Shape(groups=2, tool_turns=30)
    if options.smoke:
        shape = Shape(groups=1, group_size=2, tool_turns=3)
    work = {"episodes/turns_mean": shape.tool_turns + 1, "tools/errors": 0}
    with random_model() as model, dockerd() as engine:
        host, image = engine["docker"]["host"], engine["image"]
        settings = [
            SCRIPTED,
            "sandbox=docker",
            f"sandbox.image='{image}'",
            f"sandbox.docker.host='{host}'",
            f"env.turns={shape.tool_turns}",
            f"process.groups={ENDLESS}",
            f"rollout.group_size={shape.group_size}",
            f"rollout.groups_per_step={shape.groups}",
            f"rollout.max_episodes={shape.episodes}",
        ]
        ours = job("process", model, *settings, *options.overrides)
        commands = [
            Command("ours, with reuse", [*ours, "sandbox.docker.reuse=true"], work, laps=4),
            Command("ours, with new containers", ours, work, laps=2),
            Command("docker exec", shape.baseline("docker_exec", model, host, image), work),
        ]
        laps = alternate_runs(commands, options.rounds_or())
    reusing, renewing, baseline = as_rates(laps, shape.episodes * shape.tool_turns)
    report(
        options,
        Row("turns", "turns/s", reusing, baseline, TARGET, is_rate=True),
        Row("turns_new_containers", "turns/s", renewing, baseline, NEW_TARGET, is_rate=True),
    )


if __name__ == "__main__":
    main()
