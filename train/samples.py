"""Reads ScoredDataGroups into samples, and refuses any whose arrays disagree.

An episode counts once in its group's baseline, however many sequences it has: sequences with the
same `overrides[i]["episode"]` are one episode.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from train.advantages import grpo_advantages
from train.config import AlgorithmConfig

NOT_SAMPLED = -100

Group = Mapping[str, Any]


@dataclass(frozen=True)
class Sample:
    """One sequence. `sampled` is unshifted: it marks the tokens that carry loss."""

    tokens: np.ndarray
    sampled: np.ndarray
    sampler_logprobs: np.ndarray
    """One for each sampled token."""
    advantage: float = 0.0
    temperature: float = 1.0


def read_samples(group: Group, algorithm: AlgorithmConfig) -> list[Sample]:
    count = len(group["tokens"])
    for key in ("masks", "scores", "inference_logprobs"):
        if len(group.get(key) or ()) != count:
            raise ValueError(f"a group with {count} sequences needs as many `{key}`")
    if not all(map(math.isfinite, group["scores"])):
        raise ValueError(f"a group's scores must be finite, not {group['scores']}")

    overrides = [override or {} for override in group.get("overrides") or [None] * count]
    episodes = [override.get("episode", ("row", row)) for row, override in enumerate(overrides)]
    rewards = dict(zip(episodes, group["scores"], strict=True))
    advantages = grpo_advantages(list(rewards.values()), algorithm.advantage_eps)
    advantage_of = dict(zip(rewards, advantages, strict=True))

    samples = []
    for row, override in enumerate(overrides):
        tokens, sampled = read_tokens(group, row)
        logprobs = np.asarray(group["inference_logprobs"][row], dtype=np.float32)
        if len(logprobs) != len(tokens):
            raise ValueError(f"sequence {row}: {len(tokens)} tokens but {len(logprobs)} logprobs")
        if not (logprobs[sampled] < 1.0).all():
            raise ValueError(f"sequence {row}: a sampled token has no sampler logprob")
        advantage = 0.0 if override.get("set_advantage_to_zero") else advantage_of[episodes[row]]
        temperature = _temperature(group, override)
        samples.append(Sample(tokens, sampled, logprobs[sampled], advantage, temperature))
    return samples


def read_tokens(group: Group, row: int) -> tuple[np.ndarray, np.ndarray]:
    """One sequence's ids, and which of them were sampled."""
    tokens = np.asarray(group["tokens"][row], dtype=np.int64)
    masks = np.asarray(group["masks"][row], dtype=np.int64)
    if len(masks) != len(tokens):
        raise ValueError(f"sequence {row}: {len(tokens)} tokens but {len(masks)} mask entries")
    sampled = masks != NOT_SAMPLED
    if (masks[sampled] != tokens[sampled]).any():
        raise ValueError(f"sequence {row}: masks must hold the token's own id or {NOT_SAMPLED}")
    if sampled[:1].any():
        raise ValueError(f"sequence {row}: the first token has no context to be sampled from")
    return tokens, sampled


def _temperature(group: Group, override: Mapping[str, Any]) -> float:
    for source in (override, group.get("generation_params"), group.get("group_overrides")):
        if source and (temperature := source.get("temperature")) is not None:
            if temperature <= 0:
                raise ValueError(f"tokens sampled at temperature {temperature} cannot be trained")
            return float(temperature)
    return 1.0
