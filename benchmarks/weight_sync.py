"""A sync of SmolLM2-135M to vLLM on the same node, beside one copy of its bytes in memory.

Ours is `time/weights` of a real run: from the trainer's first byte to the end of the weight proof.
The copy is on one thread, between pages that are mapped already.
"""

import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from benchmarks.report import Options, Row, Side, report
from benchmarks.runs import ENDLESS, Command, job, random_model, running
from benchmarks.shape import Shape

MODEL = Path("HuggingFaceTB/SmolLM2-135M-Instruct")
SMALL_STEPS = Shape(groups=1, group_size=2, prompt=48, reply=8)
WARM_UP, SYNCS, TARGET = 1, 5, 0.2


def copy_seconds(size: int) -> list[float]:
    source, target, seconds = np.full(size, 1, np.uint8), np.full(size, 2, np.uint8), []
    for _ in range(SYNCS):
        started = time.perf_counter()
        np.copyto(target, source)
        seconds.append(time.perf_counter() - started)
    return seconds


def main() -> None:
    options = Options.parse()
    ours, copy = Side("ours, with the weight proof"), Side("one memory copy")
    settings = [*SMALL_STEPS.overrides(), f"train.steps={ENDLESS}", "env.enabled_toolsets=[]"]
    settings += ["train.dtype=float32", "engine.dtype=float32"]
    with random_model() if options.smoke else nullcontext(MODEL) as model:
        arguments = job("train", model, *settings, *options.overrides)
        for _ in range(options.rounds_or(3)):
            with running(Command("ours", arguments, {"weights/verified_share": 1})) as run:
                run.lap(1 + WARM_UP, timed=False)
                run.lap(SYNCS)
            ours.samples += [line["time/weights"] for line in run.lines[-SYNCS:]]
            copy.samples += copy_seconds(int(run.lines[-1]["weights/bytes"]))
    report(options, Row("weight_sync", "s", ours, copy, TARGET))


if __name__ == "__main__":
    main()
