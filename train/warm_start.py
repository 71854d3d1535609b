"""Supervised training on demonstrations, so that GRPO starts from a model that can call tools."""

from collections.abc import Iterator

from train.config import WarmStartConfig
from train.optimizer import new_optimizer
from train.packing import FILLER
from train.policy import Policy
from train.samples import Group, Sample, read_tokens

WARMUP_SHARE = 0.1
BETAS = 0.9, 0.95


def warm_start(policy: Policy, demonstrations: Group, config: WarmStartConfig) -> Iterator[float]:
    """Takes one step for each `batch_size` sequences, in order, and yields this rank's loss."""
    rows = range(len(demonstrations["tokens"]))
    samples = [Sample.shown(*read_tokens(demonstrations, row)) for row in rows]
    optimizer = new_optimizer(policy.parameters(), policy.config.offload_optimizer, betas=BETAS)
    for start in range(0, len(samples), config.batch_size):
        progress = (start + config.batch_size / 2) / (len(samples) + config.batch_size / 2)
        rise, fall = progress / WARMUP_SHARE, (1 - progress) / (1 - WARMUP_SHARE)
        optimizer.param_groups[0]["lr"] = config.lr * min(rise, fall)
        shown = [s for s in samples[start : start + config.batch_size] if s.sampled.any()]
        tokens, loss = sum(len(sample.advantages) for sample in shown), 0.0
        for batch in policy.micro_batches(shown):
            share = policy(batch).sum() * (0 if batch is FILLER else -1 / tokens)
            policy.backward(share)
            loss += share.item()
        policy.update(optimizer, max_grad_norm=1.0)
        yield loss
