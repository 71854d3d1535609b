"""Each rank's memory on one long episode, with and without `train.sequence_parallel`.

SmolLM2-135M runs on three gloo ranks. The figure is the most tensor memory that a forward and a
backward pass add to a rank's weights and gradients. The two gradients must also agree.
"""

import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
import torch.distributed as dist
from transformers import AutoTokenizer

from benchmarks.peak_memory import Peak
from benchmarks.report import Options, Row, Side, report
from train.config import TrainConfig
from train.models import load_on_first
from train.packing import FILLER
from train.policy import Policy
from train.ranks import Ranks
from train.samples import Sample

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
RANKS = 3
"""It divides the model's 9 heads."""
TOKENS, SMOKE_TOKENS = 2048, 32
TURN = 64
"""Tokens in a turn. Every second turn is sampled."""
TARGET = 2
"""Below 3, since gathered weights and a chunk of logits are as large on a part as on a row."""
TOLERANCE = 1e-5


def episode(tokens: int) -> Sample:
    text = (Path(__file__).parents[1] / "docs/guides/training.md").read_text()
    ids = np.resize(AutoTokenizer.from_pretrained(MODEL).encode(text[: 8 * tokens]), tokens + 1)
    return Sample.shown(ids, np.arange(tokens, -1, -1) // min(TURN, tokens // 4) % 2 == 0)


def pass_peak(ranks: Ranks, size: int, sample: Sample) -> tuple[int, torch.Tensor]:
    """Returns bytes, and this rank's shard of the gradient."""
    config = TrainConfig(ranks=RANKS, sequence_parallel=size, logit_chunk_tokens=128)
    policy = Policy(load_on_first(MODEL, ranks), config, ranks)
    policy.backward(policy(FILLER).sum() * 0)  # Allocates the gradients.
    gradients = [parameter.grad.to_local() for parameter in policy.parameters()]  # type: ignore[union-attr]
    peak, resize = Peak(fake=False), torch.UntypedStorage.resize_
    for tensor in (*policy.parameters(), *gradients):
        peak.add(tensor)
    held = peak.now

    def resized(storage: torch.UntypedStorage, size: int) -> None:  # This is how FSDP frees.
        resize(storage, size)
        peak.count(storage)

    with peak, patch.object(torch.UntypedStorage, "resize_", resized):
        (batch,) = policy.micro_batches([sample])
        policy.backward(policy(batch).mean() * (batch is not FILLER))
    return peak.most - held, torch.cat([gradient.flatten() for gradient in gradients])


def run_rank(index: int, store: str, sample: Sample) -> tuple[int, int, float]:
    """Returns the two peaks, and the largest difference between the two gradients."""
    torch.set_num_threads(1)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    ranks = Ranks(torch.device("cpu"), index, RANKS)
    ranks.connect(dist.FileStore(store, RANKS), timeout=600)
    (shared, found), (whole, expected) = (pass_peak(ranks, size, sample) for size in (RANKS, 1))
    dist.destroy_process_group()
    return shared, whole, (found - expected).abs().max().item()


def main() -> None:
    options = Options.parse()
    sample = episode(SMOKE_TOKENS if options.smoke else TOKENS)
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(RANKS, spawn) as processes:
        calls = [processes.submit(run_rank, i, f"{folder}/store", sample) for i in range(RANKS)]
        *peaks, differences = zip(*(call.result() for call in calls), strict=True)
    sides = []
    for size, by_rank in zip((RANKS, 1), peaks, strict=True):
        print(f"  sequence_parallel={size}, MB on each rank: {[round(b / 1e6) for b in by_rank]}")
        sides.append(Side(f"sequence_parallel={size}", [max(by_rank) / 1e6]))
    print(f"  the gradients differ by at most {max(differences):.1e}")
    report(options, Row("sequence_parallel", "MB on the fullest rank", sides[0], sides[1], TARGET))
    if not max(differences) <= TOLERANCE:
        raise SystemExit(f"the gradients differ by more than {TOLERANCE}")


if __name__ == "__main__":
    main()
