"""Applies a reward's changes to values that other rewards may have changed meanwhile.

Where nothing else changed a value, it becomes exactly what the reward left. Containers are changed
in place, so that whatever else holds them sees it too.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from environments.episode.reward_workers.changes import (
    Change,
    Inside,
    Mark,
    Members,
    Put,
    Splice,
    entries_of,
    same,
)
from environments.episode.reward_workers.origins import is_users
from environments.episode.reward_workers.updates import ANY_KEY, Updates
from environments.episode.reward_workers.wire import Codec

Path = tuple[Any, ...]


class Merge:
    """Merges the changes of one reward."""

    def __init__(self, codec: Codec, updates: Updates, on_clash: Callable[[Path], None]) -> None:
        self._codec, self._updates, self._on_clash = codec, updates, on_clash
        self._applied: dict[int, tuple[Any, Change]] = {}

    def apply(self, value: Any, change: Change, path: Path, holder: Any = None) -> Any:
        """The merged value, which is MISSING if the reward removed it."""
        if isinstance(change, Put):
            return self._put(value, change, path, holder)
        if value is Mark.MISSING:  # The parent has emptied what held it.
            value = {Splice: list, Members: set, Inside: dict}[type(change)]()
        # A container that two attributes share shows its change under both.
        if id(value) in self._applied and same(self._codec, self._applied[id(value)][1], change):
            return value
        self._applied[id(value)] = value, change
        if isinstance(change, Splice) and isinstance(value, list | deque):
            for dropped in change.dropped:
                if value and same(self._codec, value[0], dropped):
                    del value[0]
            value.extend(change.added)
        elif isinstance(change, Members) and isinstance(value, set):
            value -= change.removed
            value |= change.added
        elif isinstance(change, Inside) and isinstance(value, list | deque):
            for index, inner in change.changes.items():
                if index < len(value):
                    value[index] = self.apply(value[index], inner, (*path, index))
        elif isinstance(change, Inside) and (entries := entries_of(value)) is not None:
            self._updates.read(filter(is_users, type(value).__mro__))
            for key, inner in change.changes.items():
                merged = self.apply(entries.get(key, Mark.MISSING), inner, (*path, key), value)
                if merged is Mark.MISSING:
                    entries.pop(key, None)
                else:
                    entries[key] = merged
        else:
            self._on_clash(path)
        return value

    def _put(self, value: Any, change: Put, path: Path, holder: Any) -> Any:
        old, new = change.old, change.new
        if old is Mark.UNSEEN or new is Mark.MISSING or same(self._codec, value, old):
            return new
        is_array = isinstance(new, np.ndarray)
        way = self._updates.way((*path, ANY_KEY) if is_array else path) or self._updates.way(path)
        tallies = isinstance(holder, Counter | defaultdict)
        if _can_add(value, old, new):
            counts = tallies or (isinstance(old, int) and isinstance(new, int))
            if way == "add" or (way is None and counts):
                return _or_zero(value) + (new - _or_zero(old))
            if way in ("max", "min") and not is_array and value is not Mark.MISSING:
                return max(value, new) if way == "max" else min(value, new)
        if old is Mark.MISSING and type(value) is type(new):  # Two rewards each made it.
            if isinstance(new, dict):
                added: dict[Any, Change] = {key: Put(old, entry) for key, entry in new.items()}
                return self.apply(value, Inside(added), path)
            if isinstance(new, set):
                return self.apply(value, Members(new, set()), path)
            if isinstance(new, list | deque) and (tallies or self._updates.grown & set(path)):
                return self.apply(value, Splice([], list(new)), path)
        if way != "set" and not (old is Mark.MISSING and same(self._codec, value, new)):
            self._on_clash(path)
        return new


def _can_add(*values: Any) -> bool:
    given = [value for value in values if value is not Mark.MISSING]
    if all(isinstance(value, np.ndarray) and value.dtype.kind in "iuf" for value in given):
        return len({value.shape for value in given}) == 1
    return all(isinstance(value, Real) and not isinstance(value, bool) for value in given)


def _or_zero(value: Any) -> Any:
    return 0 if value is Mark.MISSING else value
