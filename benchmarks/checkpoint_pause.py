"""How long a checkpoint holds up training, and what it adds to the disk, beside a blocking save.

It takes `model=NAME`, a hub name or a folder. The default is a random model.
"""

import random
import shutil
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.report import Options, Row, Side, report
from benchmarks.runs import random_model
from benchmarks.shape import Shape
from benchmarks.tree_step import random_group
from train.allocator import keep_freed_memory
from train.checkpoint import save_checkpoint
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.loss import Objective
from train.models import load_model
from train.snapshot import Snapshot

PAUSE_TARGET, LORA_BYTES_TARGET = 2, 5
GROUP = random_group(Shape(group_size=2, prompt=8, reply=8), random.Random(0))


def megabytes(folder: Path) -> float:
    """Also removes the folder."""
    size = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    shutil.rmtree(folder)
    return size / 1e6


def measure(name: str, learner: Learner, folder: Path, rounds: int) -> list[Row]:
    """Of a checkpoint after the run's first, which alone stores a base."""
    pauses, sizes = ([Side("background"), Side("blocking")] for _ in range(2))
    writes = []
    learner.step([GROUP])
    for _ in range(rounds):
        started = time.perf_counter()
        snapshot = Snapshot(learner, with_base=False)
        pauses[0].samples.append((copied := time.perf_counter()) - started)
        snapshot.write(folder)
        writes.append(time.perf_counter() - copied)
        sizes[0].samples.append(megabytes(folder))
        del snapshot

        started = time.perf_counter()
        save_checkpoint(learner, folder)
        pauses[1].samples.append(time.perf_counter() - started)
        sizes[1].samples.append(megabytes(folder))
    print(f"{name}: the write in the background took {median(writes):.2f} s")
    target = LORA_BYTES_TARGET if learner.config.lora_rank else 0.99
    return [
        Row(f"checkpoint_pause, {name}", "s", pauses[0], pauses[1], PAUSE_TARGET),
        Row(f"checkpoint_size, {name}", "MB", sizes[0], sizes[1], target),
    ]


def main() -> None:
    options, rows = Options.parse(), []
    keep_freed_memory()
    asked = dict(override.split("=", 1) for override in options.overrides).get("model")
    shape = Shape().sized(options.smoke)
    with random_model(shape.layers, shape.hidden) as made, TemporaryDirectory() as scratch:
        for name, rank in (("full", None), ("LoRA", 16)):
            config, objective = TrainConfig(lora_rank=rank), Objective(AlgorithmConfig())
            learner = Learner(load_model(asked or made), config, objective)
            rows += measure(name, learner, Path(scratch, "checkpoint"), options.rounds_or(3))
    report(options, *rows)


if __name__ == "__main__":
    main()
