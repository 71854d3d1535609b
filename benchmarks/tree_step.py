"""The training step alone on grpo_step's batch: one tree of tokens, beside a padded batch."""

import random
import time
from pathlib import Path
from typing import Any

from benchmarks.report import Options, Row, Side, report
from benchmarks.runs import random_model
from benchmarks.shape import Shape
from train.allocator import keep_freed_memory
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.loss import Objective
from train.models import load_model

TARGET = 5
PADDED_ROWS = 2
"""In a micro-batch. On a CPU, 1 to 8 cost about the same."""
SHORT = Shape(layers=2, hidden=128, groups=8, prompt=34, reply=24)
"""The quickstart's sequences, on which the tree should be no slower."""


def random_group(shape: Shape, rng: random.Random) -> dict[str, Any]:
    ids, size = range(2, 258), shape.group_size
    prompt = rng.choices(ids, k=shape.prompt)
    replies = [rng.choices(ids, k=shape.reply) for _ in range(size)]
    return {
        "tokens": [prompt + reply for reply in replies],
        "masks": [[-100] * shape.prompt + reply for reply in replies],
        "inference_logprobs": [[1.0] * shape.prompt + [-6.0] * shape.reply] * size,
        "scores": [index % 2 for index in range(size)],
    }


def step_seconds(shape: Shape, model: Path, padded_tokens: int, rounds: int) -> list[Side]:
    configs = [TrainConfig(), TrainConfig(layout="padded", micro_batch_tokens=padded_tokens)]
    learners = [Learner(load_model(model), c, Objective(AlgorithmConfig())) for c in configs]
    groups = [random_group(shape, random.Random(seed)) for seed in range(shape.groups)]
    sides = [Side(config.layout) for config in configs]
    for learner in learners:
        learner.step(groups[:1])
    for _ in range(rounds):
        for learner, side in zip(learners, sides, strict=True):
            started = time.perf_counter()
            learner.step(groups)
            side.samples.append(time.perf_counter() - started)
    return sides


def main() -> None:
    options = Options.parse()
    keep_freed_memory()
    long = Shape().sized(options.smoke)
    padded_tokens = PADDED_ROWS * long.sequence_tokens
    rows = []
    for name, shape, target, rounds in (("tree", long, TARGET, 5), ("tree_short", SHORT, 1, 20)):
        with random_model(shape.layers, shape.hidden) as model:
            tree, padded = step_seconds(shape, model, padded_tokens, options.rounds_or(rounds))
        rows.append(Row(name, "s a step", tree, padded, target))
    report(options, *rows)


if __name__ == "__main__":
    main()
