"""Reads what a reward hook gives besides a number: named parts, and `info`."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from statistics import fmean
from typing import Any

Parts = dict[str, float]

TOTAL = "reward"
"""Among named parts, the key that gives the reward itself. Without it the parts are summed."""
RESERVED = "mean"
"""No part may have this name, since `reward/mean` is the metric of the total reward."""
TURNS = "turn_rewards"
"""The part that holds the sum of the turns' rewards."""


def read_reward(value: Any, hook: str = "compute_reward") -> tuple[float, Parts]:
    """Returns the reward and its parts. Raises ValueError for anything but finite numbers."""
    if not isinstance(value, Mapping):
        return finite(value, f"{hook} returned"), {}
    if not value:
        raise ValueError(f"{hook} returned no parts")
    if RESERVED in value:
        raise ValueError(f"{hook} named a part {RESERVED!r}, which the metric reward/mean takes")
    parts = {str(name): finite(part, f"{hook} gave {name} as") for name, part in value.items()}
    return (parts.pop(TOTAL) if TOTAL in parts else sum(parts.values())), parts


def read_turn_rewards(values: Iterable[Any], turns: int) -> list[float]:
    rewards = [finite(value, "result.turn_rewards has") for value in values]
    if len(rewards) not in (0, turns):
        raise ValueError(f"result.turn_rewards has {len(rewards)} rewards for {turns} turns")
    return rewards


def with_turns(reward: float, parts: Parts, turn_rewards: list[float]) -> tuple[float, Parts]:
    if not turn_rewards:
        return reward, parts
    if TURNS in parts:
        raise ValueError(f"compute_reward named a part {TURNS!r}, which is added to it already")
    return reward + sum(turn_rewards), parts | {TURNS: sum(turn_rewards)}


def plain_info(info: Mapping[Any, Any]) -> dict[str, Any]:
    """Converts `info` to JSON values. Anything that JSON cannot hold becomes text."""

    def other(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else str(value)

    def plain(value: Any) -> Any:
        try:
            return json.loads(json.dumps(value, default=other), parse_constant=lambda _: None)
        except (TypeError, ValueError, RecursionError):
            return str(value)

    return {str(name): plain(value) for name, value in info.items()}


def mean_numbers(prefix: str, records: Iterable[Mapping[str, Any] | None]) -> dict[str, float]:
    """Averages each name over the records that have a number for it."""
    values = defaultdict(list)
    for record in records:
        for name, value in (record or {}).items():
            if isinstance(value, int | float) and math.isfinite(value):
                values[f"{prefix}{name}"].append(value)
    return {name: fmean(own) for name, own in values.items()}


def finite(value: Any, said: str) -> float:
    if not hasattr(value, "__float__") or not math.isfinite(value):
        raise ValueError(f"{said} {value!r:.200}, not a finite number")
    return float(value)
