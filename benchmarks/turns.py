"""Turns a second with an instant model and Docker, beside ManagedServer and `docker exec`.

Each episode's container is started and removed on the clock. Needs root and `make test-setup`.
"""

from benchmarks.report import Options, Row, report
from benchmarks.runs import ENDLESS, SCRIPTED, Command, alternate_runs, as_rates, job, random_model
from benchmarks.shape import Shape
from tests.sandboxes.servers import dockerd

TARGET = 10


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
        commands = [
            Command("ours", job("process", model, *settings, *options.overrides), work, laps=4),
            Command("docker exec", shape.baseline("docker_exec", model, host, image), work, laps=2),
        ]
        laps = alternate_runs(commands, options.rounds_or())
    ours, baseline = as_rates(laps, shape.episodes * shape.tool_turns)
    report(options, Row("turns", "turns/s", ours, baseline, TARGET, is_rate=True))


if __name__ == "__main__":
    main()
