"""Pickles items, so that each episode and each reward gets a copy of its own.

One that does not pickle, or does not load again, is named with the hook that it concerns.
"""

import pickle
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import cloudpickle

T = TypeVar("T")

LARGE_BYTES = 2**16
"""A pickle above this size is kept once, and is read by whoever needs it."""
_PARTS_SEARCHED, _LEVELS_SEARCHED = 1000, 8


class BadItem(TypeError):
    """Something that a hook returned cannot travel to another process."""


@dataclass(frozen=True, eq=False)
class PickledItem:
    data: bytes | memoryview

    def load(self, hook: str) -> Any:
        return loaded_for(hook, lambda: pickle.loads(self.data))


def loaded_for(hook: str, load: Callable[[], T]) -> T:
    try:
        return load()
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        raise BadItem(f"the item cannot be unpickled for {hook}: {reason}") from error


def pickled(
    value: Any, name: str, hook: str, dumps: Callable[[Any], bytes] = cloudpickle.dumps
) -> bytes:
    """`name` is what the message calls the value, and `hook` is what returned it."""
    try:
        return dumps(value)
    except Exception as error:
        where = f", at {name}{path}" if (path := _unpicklable_part(value, dumps)) else ""
        reason = f"{type(error).__name__}: {error}"
        raise BadItem(f"the {name} from {hook} does not pickle{where}: {reason}") from error


def _unpicklable_part(value: Any, dumps: Callable[[Any], bytes]) -> str:
    path, seen = "", {id(value)}
    for _ in range(_LEVELS_SEARCHED):
        for step, part in islice(_parts(value), _PARTS_SEARCHED):
            if id(part) not in seen and not _pickles(part, dumps):
                path, value = path + step, part
                seen.add(id(part))
                break
        else:
            break
    return path


def _parts(value: Any) -> Iterable[tuple[str, Any]]:
    if isinstance(value, Mapping):
        return ((f"[{key!r:.40}]", part) for key, part in value.items())
    if isinstance(value, list | tuple):
        return ((f"[{index}]", part) for index, part in enumerate(value))
    return ((f".{name}", part) for name, part in getattr(value, "__dict__", {}).items())


def _pickles(value: Any, dumps: Callable[[Any], bytes]) -> bool:
    try:
        dumps(value)
    except Exception:
        return False
    return True
