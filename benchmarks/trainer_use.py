"""The trainer's FLOPs a second on real_step's batch, beside a plain matrix product's."""

import random
import time
from collections.abc import Callable
from functools import partial

import torch

from benchmarks.real_model import SMOL_LM
from benchmarks.real_step import has_bfloat16, real_shape
from benchmarks.report import Options, Row, Side, report
from benchmarks.shape import Shape
from benchmarks.tree_step import random_group
from train.allocator import keep_freed_memory
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.loss import Objective
from train.models import Model, load_model
from train.products import onednn_product

TARGET = 0.6
ROWS, INPUTS, OUTPUTS = 3072, 576, 1536
"""The plain product is the step's most common one: its tokens through an MLP's first layer."""
REPEATS = 20


def step_flops(model: Model, shape: Shape) -> int:
    """Of the linear layers, in both passes. A prompt counts once, and so does what is redone."""
    linear = (m for m in model.model.modules() if isinstance(m, torch.nn.Linear))
    weights = sum(layer.weight.numel() for layer in linear)
    tokens = shape.groups * shape.prompt + shape.episodes * (shape.reply - 1)
    return 6 * (tokens * weights + shape.sampled_tokens * model.lm_head.weight.numel())


def gflops(flops: int, work: Callable[[], object], repeats: int = 1) -> float:
    started = time.perf_counter()
    for _ in range(repeats):
        work()
    return flops * repeats / (time.perf_counter() - started) / 1e9


def plain_gflops(dtype: torch.dtype) -> float:
    """By the faster of torch's own choice and oneDNN. With `out`, torch keeps its own."""
    rows, weight = torch.randn(ROWS, INPUTS, dtype=dtype), torch.randn(OUTPUTS, INPUTS, dtype=dtype)
    products = partial(torch.mm, out=rows.new_empty(ROWS, OUTPUTS)), onednn_product
    works = [partial(product, rows, weight.T) for product in products]
    for work in works:
        work()
    return max(gflops(2 * ROWS * INPUTS * OUTPUTS, work, REPEATS) for work in works)


def measure(name: str, config: TrainConfig, options: Options) -> Row:
    shape, dtype = real_shape(options.smoke), getattr(torch, config.compute_dtype)
    learner = Learner(load_model(SMOL_LM), config, Objective(AlgorithmConfig()))
    groups = [random_group(shape, random.Random(seed)) for seed in range(shape.groups)]
    step = partial(learner.step, groups, dtype)
    ours, plain = Side("trainer"), Side("plain product")
    step()
    for _ in range(options.rounds_or()):
        ours.samples.append(gflops(step_flops(learner.model, shape), step))
        plain.samples.append(plain_gflops(dtype))
    return Row(name, "GFLOPS", ours, plain, TARGET, is_rate=True)


def main() -> None:
    options = Options.parse()
    keep_freed_memory()
    rows = [measure("trainer_use", TrainConfig(), options)]
    if has_bfloat16():
        rows.append(measure("trainer_use_bfloat16", TrainConfig(dtype="bfloat16"), options))
    report(options, *rows)


if __name__ == "__main__":
    main()
