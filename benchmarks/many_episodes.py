"""The memory of 1,000 episodes at once, each with a command running in a local sandbox."""

import time
from contextlib import suppress

import psutil

from benchmarks.report import Options, Row, Side, report
from benchmarks.runs import LINE_TIMEOUT, SCRIPTED, Command, Run, job, random_model, running

LIMIT_GB, GROUP_SIZE = 8, 8


def sleepers(run: Run) -> list[psutil.Process]:
    found = []
    for process in run.processes():
        with suppress(psutil.NoSuchProcess):
            if process.cmdline() == ["sleep", str(LINE_TIMEOUT)]:
                found.append(process)
    return found


def pss(run: Run) -> int:
    """A page that several processes share counts once."""
    total = 0
    for process in run.processes():
        with suppress(psutil.NoSuchProcess):
            total += process.memory_full_info().pss
    return total


def main() -> None:
    options = Options.parse()
    episodes = 16 if options.smoke else 1000
    settings = [
        SCRIPTED,
        "env.turns=1",
        # It ends when this process ends it, so all the episodes must be alive at one moment.
        f"env.command='sleep {LINE_TIMEOUT}'",
        f"env.terminal_timeout={LINE_TIMEOUT}",
        f"process.groups={episodes // GROUP_SIZE}",
        f"rollout.groups_per_step={episodes // GROUP_SIZE}",
        f"rollout.group_size={GROUP_SIZE}",
        f"rollout.max_episodes={episodes}",
        f"sandbox.max_per_node={episodes}",
    ]
    work = {"episodes/scored": episodes, "episodes/lost": 0}
    with random_model() as model:
        command = Command("ours", job("process", model, *settings, *options.overrides), work)
        before, started = psutil.virtual_memory(), time.monotonic()
        with running(command) as run:
            run.wait_until(lambda: len(sleepers(run)) == episodes, poll=2)
            seconds, now, processes = time.monotonic() - started, psutil.virtual_memory(), pss(run)
            for sleeper in sleepers(run):
                sleeper.terminate()
            run.lap()
            run.finish()
    tmpfs = max(0, now.shared - before.shared)
    print(
        f"  PSS {processes / 1e9:.2f} GB and tmpfs {tmpfs / 1e9:.2f} GB. With the kernel's share, "
        f"available memory fell by {(before.available - now.available) / 1e9:.2f} GB."
    )
    ours = Side(f"{episodes} episodes", [(processes + tmpfs) / 1e9], [seconds])
    report(options, Row("many_episodes", "GB", ours, Side("limit", [LIMIT_GB]), target=1))


if __name__ == "__main__":
    main()
