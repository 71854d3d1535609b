"""Gives each turn its own advantage, where turns have rewards or episodes fork.

A group is a tree, in which a plain episode hangs from the root. A node's value is the mean of its
children's, and a leaf's is its reward. A turn's advantage is its node's value less the mean of the
siblings', times the node's share of the group. No sibling depends on the node, so it is unbiased.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsers.masks import NOT_SAMPLED
from train.advantages import overlong_penalty
from train.config import AlgorithmConfig

Group = Mapping[str, Any]


@dataclass
class Episode:
    rows: list[int]
    reward: float
    turn_rewards: list[float]
    branch: tuple[int, ...]
    forked_after: list[int]
    advantages: np.ndarray
    """One for each turn."""
    is_muted: bool
    shared_turns: int = 0
    """How many of its first turns another episode trains."""
    copies: int = 1
    """The episodes that it stands for, if it ended before they could fork from it."""


def turn_advantages(group: Group, algorithm: AlgorithmConfig) -> dict[Any, list[float]] | None:
    """By episode, from its first turn on. None if the group has one advantage an episode."""
    episodes = credited(group, algorithm)
    return {key: each.advantages.tolist() for key, each in episodes.items()} or None


def credited(group: Group, algorithm: AlgorithmConfig) -> dict[Any, Episode]:
    """Empty if the group has one advantage an episode."""
    marks = [own or {} for own in group.get("overrides") or ()]
    keys = {"forked_after", "turn_rewards"} if algorithm.credit == "turn" else {"forked_after"}
    if not any(keys & own.keys() for own in marks):
        return {}
    if conflict := algorithm.against_turns:
        raise ValueError(f"this group's turns have their own advantages, so {conflict}")
    rows = defaultdict(list)
    for row, own in enumerate(marks):
        rows[own.get("episode", ("row", row))].append(row)
    episodes = {key: _read(group, own, algorithm) for key, own in rows.items()}
    _share_turns(list(episodes.values()))
    if algorithm.uses_reward:
        _Tree(list(episodes.values()), algorithm).hand_out()
    return episodes


def turn_of_each_token(group: Group, row: int) -> np.ndarray:
    """From 1. It is 0 before the first reply."""
    turns = np.zeros(len(group["tokens"][row]), dtype=np.int64)
    for position, turn in group["overrides"][row]["turns"]:
        turns[position:] = turn
    return turns


def _read(group: Group, rows: list[int], algorithm: AlgorithmConfig) -> Episode:
    own, turns, length = group["overrides"][rows[0]] or {}, 0, 0
    for row in rows:
        sampled = np.asarray(group["masks"][row]) != NOT_SAMPLED
        try:
            of_sampled = turn_of_each_token(group, row)[sampled]
        except (LookupError, TypeError, ValueError):
            of_sampled = np.zeros(1)
        if (of_sampled < 1).any():
            raise ValueError(f"sequence {row}: its `turns` must give each sampled token a turn")
        turns, length = max(turns, of_sampled.max(initial=0)), length + len(of_sampled)
    branch, forked_after = tuple(own.get("branch", (-1 - rows[0],))), own.get("forked_after", [])
    if len(forked_after) != len(branch) - 1:
        raise ValueError(f"sequence {rows[0]}: its `branch` and `forked_after` disagree")
    reward = group["scores"][rows[0]] - overlong_penalty(length, algorithm)
    by_turn = own.get("turn_rewards", []) if algorithm.credit == "turn" else []
    is_muted = bool(own.get("set_advantage_to_zero"))
    return Episode(rows, reward, by_turn, branch, forked_after, np.zeros(turns), is_muted)


def _share_turns(episodes: Sequence[Episode]) -> None:
    """The first episode through a node trains its turns."""
    first: dict[tuple[int, ...], Episode] = {}
    for episode in sorted(episodes, key=lambda each: each.is_muted):
        for depth, end in enumerate([*episode.forked_after, len(episode.advantages)], 1):
            owner = first.setdefault(episode.branch[:depth], episode)
            if owner is not episode:
                episode.shared_turns = end
        owner.copies += owner is not episode


class _Tree:
    """Its values have one entry for each turn: the reward that is still to come."""

    def __init__(self, episodes: Sequence[Episode], algorithm: AlgorithmConfig) -> None:
        self._episodes = episodes
        turns = max(1, *(len(each.advantages) for each in episodes))
        returns = np.stack([_to_come(each, turns) for each in episodes])
        self._returns = dict(zip(map(id, episodes), returns, strict=True))
        self._scale = _scale(returns, algorithm)

    def hand_out(self) -> None:
        self._visit(self._episodes, 0, None, self._scale * len(self._episodes))

    def _visit(
        self, under: Sequence[Episode], depth: int, baseline: np.ndarray | None, weight: float
    ) -> None:
        children = _children(under, depth)
        values = [self._value(child, depth + 1) for child in children]
        for index, (child, value) in enumerate(zip(children, values, strict=True)):
            siblings = values[:index] + values[index + 1 :]
            # A node whose siblings were lost is compared as its parent is.
            own = np.mean(siblings, axis=0) if siblings else baseline
            share = weight / len(children)
            advantages = (value - (value if own is None else own)) * share
            for episode in child:
                start = [0, *episode.forked_after][depth]  # Its own children overwrite the rest.
                episode.advantages[start:] = advantages[start : len(episode.advantages)]
            self._visit(child, depth + 1, own, share)

    def _value(self, under: Sequence[Episode], depth: int) -> np.ndarray:
        values = [self._value(child, depth + 1) for child in _children(under, depth)]
        return np.asarray(np.mean(values or [self._returns[id(each)] for each in under], axis=0))


def _children(under: Sequence[Episode], depth: int) -> list[list[Episode]]:
    children = defaultdict(list)
    for episode in under:
        if depth < len(episode.branch):
            children[episode.branch[depth]].append(episode)
    return list(children.values())


def _to_come(episode: Episode, turns: int) -> np.ndarray:
    earlier = np.zeros(turns)
    paid = episode.turn_rewards[: turns - 1]
    earlier[1 : 1 + len(paid)] = paid
    return np.asarray(episode.reward - earlier.cumsum())


def _scale(returns: np.ndarray, algorithm: AlgorithmConfig) -> float:
    """With neither forks nor turn rewards, it gives what `group_advantages` does."""
    if (returns == returns[0]).all():  # Rounding would otherwise pass for a signal.
        return 0.0
    centred = 1 - 1 / len(returns)
    spread = float(returns.std(axis=0, ddof=1).max()) + algorithm.advantage_eps
    scales = {"leave_one_out": 1.0, "centred": centred, "standardised": centred / spread}
    return scales[algorithm.advantage]
