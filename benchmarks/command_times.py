"""Runs scripted episodes whose commands print the time, so that the sandbox is the clock."""

import json
import time
from pathlib import Path

from benchmarks.runs import SCRIPTED, Command, job, running


def command_times(
    model: Path, groups: int, group_size: int, turns: int, *overrides: str
) -> tuple[list[list[float]], float]:
    """When each episode's commands ran, and the seconds that all took, start-up apart."""
    settings = [
        SCRIPTED,
        "env.command='echo $EPOCHREALTIME'",
        f"env.turns={turns}",
        f"process.groups={groups}",
        f"rollout.groups_per_step={groups}",
        f"rollout.group_size={group_size}",
    ]
    work = {"episodes/scored": groups * group_size, "episodes/turns_mean": turns + 1}
    with running(Command("ours", job("process", model, *settings, *overrides), work)) as run:
        run.lap()
        seconds = time.time() - run.lines[0]["time/started"]
        run.finish()
        lines = (run.folder / "groups.jsonl").read_text().splitlines()
    episodes = (messages for line in lines for messages in json.loads(line)["messages"])
    results = ([m["content"] for m in messages if m["role"] == "tool"] for messages in episodes)
    return [[float(json.loads(result)["output"]) for result in own] for own in results], seconds
