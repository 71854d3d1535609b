"""Reads what a reward hook returned: one number, or named parts."""

import math
from collections.abc import Mapping
from typing import Any

Parts = dict[str, float]

TOTAL = "reward"
"""Among named parts, the key that gives the reward itself. Without it the parts are summed."""
RESERVED = "mean"
"""`reward/mean` is the metric of the whole reward."""


def read_reward(value: Any, hook: str = "compute_reward") -> tuple[float, Parts]:
    """The reward and its parts. Raises ValueError for anything but finite numbers."""
    if not isinstance(value, Mapping):
        return finite(value, f"{hook} returned"), {}
    if not value:
        raise ValueError(f"{hook} returned no parts")
    if RESERVED in value:
        raise ValueError(f"{hook} named a part {RESERVED!r}, which the metric reward/mean takes")
    parts = {str(name): finite(part, f"{hook} gave {name} as") for name, part in value.items()}
    return (parts.pop(TOTAL) if TOTAL in parts else sum(parts.values())), parts


def finite(value: Any, said: str) -> float:
    if not hasattr(value, "__float__") or not math.isfinite(value):
        raise ValueError(f"{said} {value!r:.200}, not a finite number")
    return float(value)
