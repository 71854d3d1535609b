"""Divides tasks between training and evaluation, whatever the seed and the rows' order."""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

Digest = Callable[[Any], str]

MAX_HELD_OUT = 256


@dataclass(frozen=True)
class Split:
    training: list[Any]
    held_out: list[Any]


def share_held_out(distinct: int, share: float) -> int | None:
    """How many of so many tasks to hold out. At least one stays on each side."""
    if not share or distinct < 2:
        return None
    return min(max(1, round(distinct * share)), MAX_HELD_OUT, distinct - 1)


def digest_of(content: Any) -> str:
    text = json.dumps(content, sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()


def split_by_content(items: Sequence[Any], digest: Digest, size: int) -> Split:
    """A held-out task is evaluated once, and none of its repeats is trained on."""
    first = {digest(item): item for item in reversed(items)}
    chosen = {key: first[key] for key in sorted(first)[:size]}
    return Split(
        [item for item in items if digest(item) not in chosen],
        [item for item in items if chosen.get(digest(item)) is item],
    )


def split_by_name(items: Sequence[Any], size: int) -> Split:
    names = (item.name for item in items)
    chosen = set(sorted(names, key=lambda name: hashlib.sha256(name.encode()).digest())[:size])
    return Split(
        [item for item in items if item.name not in chosen],
        [item for item in items if item.name in chosen],
    )
