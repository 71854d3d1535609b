"""Reads ScoredDataGroups into samples, and refuses any whose arrays disagree.

An episode counts once in its group's baseline, however many sequences it has: sequences with the
same `overrides[i]["episode"]` are one episode. Turns that branches share are in one sample only.
"""

import base64
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parsers.masks import NOT_SAMPLED, PLACEHOLDER
from train.advantages import Advantage, group_advantages, overlong_penalty
from train.config import AlgorithmConfig
from train.credit import credited, turn_of_each_token

Group = Mapping[str, Any]


@dataclass(frozen=True)
class Sample:
    """One sequence. `sampled` is unshifted: it marks the tokens that carry loss."""

    tokens: np.ndarray
    sampled: np.ndarray
    sampler_logprobs: np.ndarray
    advantages: np.ndarray
    """Like the logprobs, one for each sampled token."""
    temperature: float = 1.0
    episode_share: float = 1.0
    """The share of its episode's sampled tokens that this sequence holds."""
    weight: float = 1.0
    """What each token's loss counts for in its update."""
    versions: np.ndarray | None = None
    """The policy version that sampled each sampled token, where the group says."""
    routing: np.ndarray | None = None
    """[tokens, layers, experts]: those that the sampler chose, where the group says."""
    teacher_logprobs: np.ndarray | None = None
    """One for each sampled token, if the sequence is distilled."""

    def sampled_by(self, version: int) -> np.ndarray:
        """Marks the sampled tokens that this policy version sampled."""
        if self.versions is None:
            return np.zeros(len(self.advantages), dtype=bool)
        return self.versions == version

    @classmethod
    def shown(cls, tokens: np.ndarray, sampled: np.ndarray) -> "Sample":
        """A sequence that no engine sampled, such as a demonstration."""
        zeros = np.zeros(sampled.sum(), dtype=np.float32)
        return cls(tokens, sampled, zeros, zeros)


def read_samples(
    group: Group, algorithm: AlgorithmConfig, advantage: Advantage | None = None
) -> list[Sample]:
    """`advantage` is the user's function, where the algorithm names one."""
    _check_group(group)
    rows = [read_tokens(group, row) for row in range(len(group["tokens"]))]
    overrides = [override or {} for override in group.get("overrides") or [None] * len(rows)]
    episodes = [override.get("episode", ("row", row)) for row, override in enumerate(overrides)]
    by_turn = credited(group, algorithm)
    turns = [turn_of_each_token(group, row) for row in range(len(rows))] if by_turn else []
    lengths: Counter[Any] = Counter()
    for row, (episode, (_, sampled)) in enumerate(zip(episodes, rows, strict=True)):
        if by_turn:
            sampled &= turns[row] > by_turn[episode].shared_turns
        lengths[episode] += int(sampled.sum())
    marks = group.get("group_overrides") or {}
    scores = dict(zip(episodes, group["scores"], strict=True))
    judged = [*((scores[e], lengths[e]) for e in scores), *marks.get("other_episodes", ())]
    rewards = [score - overlong_penalty(length, algorithm) for score, length in judged]
    advantage_of = dict(zip(scores, group_advantages(rewards, algorithm, advantage), strict=False))
    if (oldest := marks.get("oldest_version")) is not None:
        for episode, override, (_, sampled) in zip(episodes, overrides, rows, strict=True):
            lengths[episode] -= _leave_out_before(oldest, override.get("policy_versions"), sampled)

    samples = []
    for row, (tokens, sampled) in enumerate(rows):
        logprobs = _at_sampled(group, "inference_logprobs", row, sampled)
        if not (logprobs < 1.0).all():
            raise ValueError(f"sequence {row}: a sampled token has no sampler logprob")
        is_muted = overrides[row].get("set_advantage_to_zero")
        if is_muted or not algorithm.uses_reward:
            advantages = np.zeros_like(logprobs)
        elif group.get("advantages"):
            advantages = _at_sampled(group, "advantages", row, sampled)
        elif by_turn:
            own = by_turn[episodes[row]].advantages
            advantages = own[turns[row][sampled] - 1].astype(np.float32)
        else:
            advantages = np.full_like(logprobs, advantage_of[episodes[row]])
        if not np.isfinite(advantages).all():
            raise ValueError(f"sequence {row}: its advantages must be finite")
        temperature = _temperature(group, overrides[row])
        share = len(logprobs) / max(1, lengths[episodes[row]])
        share *= by_turn[episodes[row]].copies if by_turn else 1
        versions = _versions(overrides[row].get("policy_versions"), sampled)
        routing = _routing(overrides[row].get("routing"), row, sampled)
        arrays = tokens, sampled, logprobs, advantages
        sample = Sample(*arrays, temperature, share, versions=versions, routing=routing)
        if algorithm.distill_coef and not is_muted:
            sample = replace(sample, teacher_logprobs=_teacher_logprobs(group, row, sampled))
        samples.append(sample)
    return samples


def fresh_gap_metrics(total_gap: float, tokens: int) -> dict[str, float]:
    """Describes the tokens that the weights being trained sampled themselves."""
    mean = {"logprob/fresh_mismatch_mean": total_gap / tokens} if tokens else {}
    return {"logprob/fresh_tokens": tokens, **mean}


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


def _check_group(group: Group) -> None:
    if (group.get("group_overrides") or {}).get(PLACEHOLDER):
        raise ValueError(
            "this group cannot be trained on: it is marked `placeholder_tokens`, as its server "
            "gave text without token ids, so its tokens and logprobs are not those that the model "
            "sampled. Roll it out on an engine that returns both, such as engine=vllm"
        )
    count = len(group["tokens"])
    optional = [key for key in ("advantages", "overrides") if group.get(key)]
    for key in ("masks", "scores", "inference_logprobs", *optional):
        if len(group.get(key) or ()) != count:
            raise ValueError(f"a group with {count} sequences needs as many `{key}`")
    if not all(map(math.isfinite, group["scores"])):
        raise ValueError(f"a group's scores must be finite, not {group['scores']}")


def _at_sampled(group: Group, key: str, row: int, sampled: np.ndarray) -> np.ndarray:
    values = np.asarray(group[key][row], dtype=np.float32)
    if values.shape != sampled.shape:
        raise ValueError(f"sequence {row}: {len(sampled)} tokens but {values.size} `{key}`")
    return values[sampled]


def _teacher_logprobs(group: Group, row: int, sampled: np.ndarray) -> np.ndarray:
    if len(group.get("ref_logprobs") or ()) != len(group["tokens"]):
        raise ValueError("distillation needs the teacher's `ref_logprobs` for every sequence")
    logprobs = _at_sampled(group, "ref_logprobs", row, sampled)
    if not (np.isfinite(logprobs) & (logprobs < 1.0)).all():
        raise ValueError(f"sequence {row}: a sampled token has no teacher logprob")
    return logprobs


def _versions(changes: list[list[int]] | None, sampled: np.ndarray) -> np.ndarray | None:
    if not changes:
        return None
    versions = np.full(len(sampled), -1)
    for position, version in changes:
        versions[position:] = version
    return versions[sampled]


def _leave_out_before(oldest: int, changes: list[list[int]] | None, sampled: np.ndarray) -> int:
    """Unmarks the tokens that older policy versions sampled, and counts them."""
    if (versions := _versions(changes, sampled)) is None:
        versions = np.full(sampled.sum(), oldest - 1)  # Their age is unknown.
    sampled[sampled.copy()] = versions >= oldest
    return int((versions < oldest).sum())


def _routing(pieces: Any, row: int, sampled: np.ndarray) -> np.ndarray | None:
    def rows(shape: list[int], dtype: str, data: str) -> np.ndarray:
        if dtype not in ("uint8", "uint16"):
            raise ValueError(f"{dtype} is neither uint8 nor uint16")
        tokens, layers, experts = shape
        return np.frombuffer(base64.b64decode(data), dtype).reshape(tokens, layers, experts)

    if not pieces:
        return None
    try:
        routing = np.concatenate([rows(**piece) for piece in pieces])
    except (TypeError, ValueError) as error:
        raise ValueError(f"sequence {row}: its `routing` cannot be read: {error}") from None
    if sampled[len(routing) + 1 :].any():
        raise ValueError(f"sequence {row}: its `routing` ends before its sampled tokens do")
    return routing


def _temperature(group: Group, override: Mapping[str, Any]) -> float:
    for source in (override, group.get("generation_params"), group.get("group_overrides")):
        if source and (temperature := source.get("temperature")) is not None:
            if temperature <= 0:
                raise ValueError(f"tokens sampled at temperature {temperature} cannot be trained")
            return float(temperature)
    return 1.0
