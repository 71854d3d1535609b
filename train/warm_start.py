"""Supervised training on demonstrations, so that GRPO starts from a model that can call tools."""

from collections.abc import Iterator

import numpy as np
import torch

from train.config import WarmStartConfig
from train.packing import pad
from train.policy import Model, sampled_logprobs
from train.samples import Group, Sample, read_tokens

WARMUP_SHARE = 0.1


def warm_start(model: Model, demonstrations: Group, config: WarmStartConfig) -> Iterator[float]:
    """Takes one step for each `batch_size` sequences, in order, and yields its loss."""
    samples = []
    for row in range(len(demonstrations["tokens"])):
        tokens, sampled = read_tokens(demonstrations, row)
        unused = np.zeros(sampled.sum(), dtype=np.float32)
        samples.append(Sample(tokens, sampled, unused, unused))

    optimizer = torch.optim.AdamW(model.parameters(), betas=(0.9, 0.95), fused=True)
    for start in range(0, len(samples), config.batch_size):
        batch = pad(samples[start : start + config.batch_size], model.device)
        progress = (start + config.batch_size / 2) / (len(samples) + config.batch_size / 2)
        rise, fall = progress / WARMUP_SHARE, (1 - progress) / (1 - WARMUP_SHARE)
        optimizer.param_groups[0]["lr"] = config.lr * min(rise, fall)
        loss = -sampled_logprobs(model, batch).mean()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        yield loss.item()
