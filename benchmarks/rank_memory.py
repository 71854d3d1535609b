"""Each rank's peak resident memory while a learner starts: layer by layer, and loaded whole.

Pages of mapped files count. The figures leave out what the process held before it loaded anything.
`model=NAME` takes another hub name or folder, and `train.KEY=VALUE` a setting of the trainer.
"""

import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist

from benchmarks.report import Options, Row, Side, report
from benchmarks.runs import random_model
from train.allocator import keep_freed_memory
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.loss import Objective
from train.models import blank_on_others, load_model, load_on_first
from train.ranks import Ranks

MODEL = "ibm-granite/granite-3.1-1b-a400m-instruct"
RANK_COUNTS = (1, 2, 4)
SPARE_LAYERS, SPARE_MB = 3, 300
"""The limit beyond a rank's shard: a layer as it is stored, cast and fused, and code first run."""


class Start(NamedTuple):
    peak_mb: float
    limit_mb: float
    seconds: float


def status_mb(key: str) -> float:
    found = re.search(rf"{key}:\s+(\d+) kB", Path("/proc/self/status").read_text())
    assert found
    return int(found[1]) * 1024 / 1e6


def start(ranks: Ranks, store: str, source: str, config: TrainConfig, whole: bool) -> Start:
    torch.set_num_threads(1)
    keep_freed_memory()
    if ranks.count > 1:
        ranks.connect(dist.FileStore(store, ranks.count), timeout=600)
    before, started = status_mb("VmRSS"), time.perf_counter()
    if whole:
        model = blank_on_others(lambda: load_model(source), ranks)
    else:
        model = load_on_first(source, ranks)
    Learner(model, config, Objective(AlgorithmConfig()), ranks)
    seconds, peak = time.perf_counter() - started, status_mb("VmHWM") - before

    shard = sum(p.numel() * p.element_size() for p in model.parameters()) / ranks.count
    lists = (m for m in model.modules() if isinstance(m, torch.nn.ModuleList))
    parts = [model.get_input_embeddings(), *(layer for layers in lists for layer in layers)]
    layer = 4 * max(sum(p.numel() for p in part.parameters()) for part in parts)
    ranks.gather(None)  # None leaves while another still needs it.
    return Start(peak, (shard + SPARE_LAYERS * layer) / 1e6 + SPARE_MB, seconds)


def starts(count: int, source: str, config: TrainConfig, whole: bool) -> list[Start]:
    """In new processes, since a peak is never forgotten."""
    fork = multiprocessing.get_context("fork")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(count, fork) as pool:
        all_ranks = (Ranks(torch.device("cpu"), index, count) for index in range(count))
        calls = [pool.submit(start, r, f"{folder}/store", source, config, whole) for r in all_ranks]
        return [call.result() for call in calls]


def main() -> None:
    options = Options.parse()
    given = {key: value for key, _, value in (o.partition("=") for o in options.overrides)}
    source = given.pop("model", MODEL)
    config = TrainConfig.model_validate({k.removeprefix("train."): v for k, v in given.items()})
    rows = []
    with ExitStack() as stack:
        if options.smoke:
            source = str(stack.enter_context(random_model(layers=2, hidden=32)))
        for count in RANK_COUNTS:
            whole, layered = (starts(count, source, config, whole) for whole in (True, False))
            for label, found in (("whole", whole), ("by layer", layered)):
                peaks = ", ".join(f"{each.peak_mb:.0f}" for each in found)
                print(f"{count} ranks, {label}: {peaks} MB in {found[0].seconds:.0f} s", flush=True)
            worst = Side("the fullest rank", [max(each.peak_mb for each in layered)])
            limit = Side("limit", [layered[0].limit_mb])
            rows.append(Row(f"rank_memory_{count}", "MB", worst, limit, target=1))
    report(options, *rows)


if __name__ == "__main__":
    main()
