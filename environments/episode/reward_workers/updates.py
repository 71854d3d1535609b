"""Reads from an environment's bytecode how it updates each name.

Two overlapping rewards that both turn 0 into 1 mean 2 after `+= 1`, and 1 after `= 1` or `max`.
The values cannot tell these apart, but the statements can.
"""

import dis
import inspect
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import pairwise
from types import CodeType, FrameType, FunctionType
from typing import Any, Literal

Update = Literal["set", "min", "max", "add"]
_BY_WEIGHT: tuple[Update, ...] = ("set", "min", "max", "add")
_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_GROWS = ("append", "extend")
_RESETS = ("__init__", "setup", "wandb_log")
ANY_KEY = "[]"


class Updates:
    def __init__(self) -> None:
        self._ways: dict[str, Update] = {}
        self._seen: set[type] = set()
        self.grown: set[str] = set()
        """Names in statements that append."""

    def read(self, classes: Iterable[type]) -> None:
        for kind in set(classes) - self._seen:
            self._seen.add(kind)
            for name, member in vars(kind).items():
                if isinstance(member, FunctionType) and name not in _RESETS:
                    for statement in _statements(inspect.unwrap(member).__code__):
                        self._note(statement)

    def way(self, path: tuple[Any, ...]) -> Update | None:
        """For an attribute's name, followed by the keys that lead to a value inside it."""
        keys = [path[-1], *(f"{name}{ANY_KEY}" for name in reversed(path[:-1]))]
        return next((self._ways[key] for key in keys if key in self._ways), None)

    def _note(self, statement: list[dis.Instruction]) -> None:
        *body, last = statement
        loaded = [step.argval for step in body if step.opname in _LOADS]
        words = loaded + [
            s.argval for s in body if s.opname == "LOAD_CONST" and type(s.argval) is str
        ]
        if any(name in _GROWS for name in loaded):
            self.grown.update(words)
        if last.opname not in ("STORE_ATTR", "STORE_SUBSCR") or not body:
            return
        operators = {step.argrepr for step in body if step.opname == "BINARY_OP"}
        augmented = body[-1].opname == "SWAP"
        if last.opname == "STORE_ATTR":
            target, reads_itself = last.argval, last.argval in loaded
        elif not loaded:
            return
        else:
            # The key is the last thing loaded or, in `+=`, the last before the first copy.
            copies = [at for at, step in enumerate(body) if step.opname == "COPY"]
            target_steps = body[: copies[0]] if augmented and copies else body
            key = target_steps[-1]
            holder = [s.argval for s in target_steps if s.opname in _LOADS][-1:] or loaded[-1:]
            is_literal = key.opname == "LOAD_CONST" and isinstance(key.argval, str)
            target = key.argval if is_literal else f"{holder[0]}{ANY_KEY}"
            reads_itself = augmented or words.count(key.argval if is_literal else holder[0]) > 1
        called = {step.argval for step in body if step.opname == "LOAD_GLOBAL"}
        way: Update = "set"
        if reads_itself and called & {"max", "min"}:
            way = "max" if "max" in called else "min"
        elif reads_itself and operators & {"+", "+=", "-", "-="}:
            way = "add"
        elif reads_itself:
            return
        self._ways[target] = max(way, self._ways.get(target, way), key=_BY_WEIGHT.index)


def only_appends(frame: FrameType) -> bool:
    """Whether the attribute that the frame is loading is at once asked to append or extend."""
    offsets, appends = _appending_loads(frame.f_code)
    return offsets[bisect_right(offsets, frame.f_lasti) - 1] in appends


@cache
def _appending_loads(code: CodeType) -> tuple[list[int], set[int]]:
    steps = list(dis.get_instructions(code))
    appends = {
        step.offset
        for step, after in pairwise(steps)
        if step.opname == "LOAD_ATTR" and after.opname in _LOADS and after.argval in _GROWS
    }
    return [step.offset for step in steps], appends


def _statements(code: CodeType) -> Iterator[list[dis.Instruction]]:
    statement: list[dis.Instruction] = []
    for step in dis.get_instructions(code):
        statement.append(step)
        if isinstance(step.argval, CodeType):
            yield from _statements(step.argval)
        if step.opname.startswith("STORE_") or step.opname == "POP_TOP":
            yield statement
            statement = []
