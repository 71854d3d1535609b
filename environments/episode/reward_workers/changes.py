"""Describes how a reward changed a value, so that the changes of several can be merged."""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from enum import Enum
from itertools import islice
from types import SimpleNamespace
from typing import Any

from pydantic import BaseModel

from environments.episode.reward_workers.origins import is_users
from environments.episode.reward_workers.wire import Codec

_DEEPEST = 8
_OUTLINE_DEPTH, _OUTLINE_WIDTH = 2, 64
_LONGEST_TRIM = 64
_ATOMS = (int, float, str, bytes, type(None))


class Mark(Enum):
    MISSING = "there is no such attribute or key"
    UNSEEN = "an outline leaves it out"


@dataclass(frozen=True)
class Put:
    old: Any
    new: Any


@dataclass(frozen=True)
class Splice:
    """Entries left the front of a list, and others joined its end."""

    dropped: list[Any]
    added: list[Any]


@dataclass(frozen=True)
class Members:
    added: set[Any]
    removed: set[Any]


@dataclass(frozen=True)
class Inside:
    """Changes by key, index or attribute."""

    changes: dict[Any, "Change"]


Change = Put | Splice | Members | Inside


@dataclass(frozen=True)
class _Length:
    count: int


@dataclass(frozen=True)
class _Entries:
    entries: dict[Any, Any]


def entries_of(value: Any) -> dict[Any, Any] | None:
    """A dict, or the attributes of a record. A library's objects are only ever replaced whole."""
    if isinstance(value, dict):
        return value
    if isinstance(value, type | Enum) or not hasattr(value, "__dict__"):
        return None
    is_record = isinstance(value, SimpleNamespace | BaseModel) or is_dataclass(value)
    is_own = is_users(type(value)) and not isinstance(value, list | set | deque)
    return vars(value) if is_record or is_own else None


def outline(value: Any, depth: int = _OUTLINE_DEPTH) -> Any:
    """A cheap stand-in for a copy of the value, against which `diff` finds additions."""
    if isinstance(value, _ATOMS):
        return value
    entries = entries_of(value)
    if entries is not None and depth and len(entries) <= _OUTLINE_WIDTH:
        return _Entries({key: outline(entry, depth - 1) for key, entry in list(entries.items())})
    return _Length(len(value)) if isinstance(value, list | deque | dict | set) else Mark.UNSEEN


def same(codec: Codec, one: Any, other: Any) -> bool:
    if one is other or type(one) is not type(other):
        return one is other
    with suppress(Exception):  # Arrays compare by element.
        if one == other:
            return True
    with suppress(Exception):
        return not isinstance(one, int | str) and codec.dumps(one) == codec.dumps(other)
    return False


def diff(codec: Codec, old: Any, new: Any, depth: int = _DEEPEST) -> Change | None:
    """`old` is a copy of the earlier value, or its outline."""
    if old is new or old is Mark.UNSEEN:
        return None
    if isinstance(old, _Length):
        return _additions(old.count, new)
    if isinstance(old, _Entries):
        now = entries_of(new)
        return Put(Mark.UNSEEN, new) if now is None else _inside(codec, old.entries, now, depth)
    if depth and type(old) is type(new):
        if isinstance(new, list | deque):
            return _of_lists(codec, list(old), list(new), depth)
        if isinstance(new, set):
            return Members(new - old, old - new) if new != old else None
        if (now := entries_of(new)) is not None:
            return _inside(codec, entries_of(old) or {}, now, depth)
    return None if same(codec, old, new) else Put(old, new)


def _inside(codec: Codec, old: dict[Any, Any], new: dict[Any, Any], depth: int) -> Change | None:
    changes: dict[Any, Change] = {key: Put(Mark.UNSEEN, Mark.MISSING) for key in old.keys() - new}
    for key, value in new.items():
        if change := diff(codec, old.get(key, Mark.MISSING), value, depth - 1):
            changes[key] = change
    return Inside(changes) if changes else None


def _of_lists(codec: Codec, old: list[Any], new: list[Any], depth: int) -> Change | None:
    def follows(dropped: int) -> bool:
        kept = old[dropped:]
        with suppress(Exception):
            if kept == new[: len(kept)]:
                return True
        pairs = zip(kept, new, strict=False)
        return len(kept) <= len(new) and all(same(codec, *pair) for pair in pairs)

    if follows(0):
        return Splice([], new[len(old) :]) if len(new) > len(old) else None
    by_index = None
    if len(old) == len(new):
        by_index = _inside(codec, dict(enumerate(old)), dict(enumerate(new)), depth)
        if not isinstance(by_index, Inside) or len(by_index.changes) == 1:
            return by_index
    fewest = max(1, len(old) - len(new))
    for dropped in range(fewest, min(fewest + _LONGEST_TRIM, len(old))):
        if follows(dropped):
            return Splice(old[:dropped], new[len(old) - dropped :])
    return by_index or Put(old, new)


def _additions(count: int, new: Any) -> Change | None:
    if isinstance(new, list | deque) and len(new) > count:
        return Splice([], list(islice(new, count, None)))
    if isinstance(new, dict) and len(new) > count:
        added = islice(new.items(), count, None)
        return Inside({key: Put(Mark.MISSING, value) for key, value in added})
    if isinstance(new, set) and len(new) > count:
        return Members(set(new), set())
    return None
