"""Classes, functions and rows that a Python program handed to a run, by `python:NAME`.

They stay pickled until they are asked for, so a process needs only the imports of those it uses.
"""

import pickle
from collections.abc import Mapping
from functools import cache
from typing import Any

PREFIX = "python:"
ROWS = f"{PREFIX}rows-"

_pickled: dict[str, bytes] = {}


def install(objects: Mapping[str, bytes]) -> None:
    _pickled.update(objects)


def code() -> dict[str, bytes]:
    """Returns every pickled object except rows, which only the driver reads."""
    return {name: data for name, data in _pickled.items() if not name.startswith(ROWS)}


def find(name: str) -> Any:
    """Returns the named object, or None if the Python API passed none."""
    return _unpickled(_pickled[name]) if name in _pickled else None


def missing(name: str) -> str:
    return f"{name} is an object of a Python program. Start the run from that program"


_unpickled = cache(pickle.loads)
