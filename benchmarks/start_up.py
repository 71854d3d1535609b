"""Seconds from `rollout train` until its first step begins, and where the CPU time goes."""

from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.report import Options, Row, Side, report
from benchmarks.runs import ENDLESS, Command, job, random_model, running
from benchmarks.shape import Shape

MOST_SECONDS = 25


def cpu_seconds(processes: list[psutil.Process]) -> Counter[str]:
    """By what each process is called, or by the script or the preload that Python runs."""
    seconds: Counter[str] = Counter()
    for process in processes:
        with suppress(psutil.Error):
            programs = (w for w in process.cmdline() if w.endswith(".py") or "preloads:" in w)
            name = process.name().partition(".")[0]
            if name.startswith("python"):
                name = "the driver" if process == processes[0] else Path(next(programs, name)).name
            seconds[name] += sum(process.cpu_times()[:2])
    return seconds


def main() -> None:
    options = Options.parse()
    shape, ours = Shape().sized(options.smoke), Side("ours")
    with random_model(shape.layers, shape.hidden) as model:
        settings = [*shape.overrides(), f"train.steps={ENDLESS}", *options.overrides]
        for _ in range(options.rounds_or(3)):
            with running(Command("ours", job("train", model, *settings))) as run:
                ours.samples.append(run.lap(timed=False))
                spent = cpu_seconds(run.processes())
            shares = ", ".join(f"{name} {seconds:.1f}" for name, seconds in spent.most_common())
            print(f"  {sum(spent.values()):.1f} CPU seconds: {shares}", flush=True)
    report(options, Row("start_up", "s", ours, Side("limit", [MOST_SECONDS]), target=1))


if __name__ == "__main__":
    main()
