"""The parent's environment holds the true state. Workers fetch its attributes, and send changes.

Whatever cannot travel is named in a warning, once.
"""

import hashlib
import logging
import random
from collections import Counter, deque
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from environments.episode.reward_workers.changes import Mark, outline
from environments.episode.reward_workers.inheritance import MODEL_CLIENTS
from environments.episode.reward_workers.merging import Merge, Path
from environments.episode.reward_workers.origins import is_users
from environments.episode.reward_workers.updates import Updates
from environments.episode.reward_workers.wire import WAY_OUT, Codec, TooLarge

logger = logging.getLogger(__name__)

SMALL_BYTES = 2**18
"""An attribute up to this size is compared in full for each reward that uses it."""

Kind = Literal["missing", "client", "generator", "small", "large", "unpicklable"]


@dataclass(frozen=True)
class Fetched:
    kind: Kind
    token: Any = None
    """Names this version of the value. For a client it is the key, for a generator a seed."""
    data: bytes | None = None
    """The pickled value, unless the worker has this version."""
    audit: bool = False
    """Asks the worker to compare a large value in full this time."""


def held(env: Any, name: str) -> Any:
    """Runs no property. A container on the class counts, since instances change it in place."""
    own = object.__getattribute__(env, "__dict__")
    if name in own:
        return own[name]
    shared = getattr(type(env), name, None)
    return shared if isinstance(shared, list | dict | set | deque) else Mark.MISSING


class ParentState:
    def __init__(self, env: Any, codec: Codec, clients: list[Any]) -> None:
        self._env, self._codec = env, codec
        self.clients = {id(client): client for client in clients}
        self._updates = Updates()
        self._updates.read(filter(is_users, type(env).__mro__))
        self._large: dict[str, Any] = {}
        self._fetches: Counter[str] = Counter()
        self._warned: set[str] = set()

    def tokens(self) -> dict[str, Any]:
        """Returns the version tokens of the values that a fork would inherit now."""
        tokens = {}
        for name, value in list(vars(self._env).items()):
            with suppress(Exception):
                tokens[name] = self._version(name, value).token
        return tokens

    def fetch(self, name: str, token: Any) -> Fetched:
        value = held(self._env, name)
        if value is Mark.MISSING:
            return Fetched("missing")
        if name == "server" or isinstance(value, MODEL_CLIENTS):
            self.clients[id(value)] = value
            return Fetched("client", id(value))
        if (seed := _seed_from(value)) is not None:
            return Fetched("generator", seed, self._codec.dumps(value))
        try:
            now = self._version(name, value)
            if now.kind == "small":
                return Fetched("small", token) if now.token == token else now
            data = None if now.token == token else self._codec.dumps(value)
        except Exception as error:
            self.warn(
                f"self.{name}",
                f"cannot be copied between processes ({error}). Each reward process has the copy "
                "that it was forked with: its locks bind no other process, its threads are not "
                "running, its connections are closed, and changes to it may be lost",
            )
            return Fetched("unpicklable")
        self._fetches[name] += 1
        # Ever more rarely, since an audit reads the whole value twice.
        return Fetched("large", now.token, data, audit=self._fetches[name].bit_count() == 1)

    def merge(self, changes: dict[str, bytes]) -> None:
        merge = Merge(self._codec, self._updates, self._clashed)
        for name, data in changes.items():
            before = held(self._env, name)
            try:
                after = merge.apply(before, self._codec.loads(data), (name,))
            except Exception as error:
                self.warn(f"self.{name}", f"lost a reward's change ({error!r})")
                continue
            if after is Mark.MISSING:
                vars(self._env).pop(name, None)
            elif after is not before:
                vars(self._env)[name] = after

    def warn(self, subject: str, problem: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            logger.warning("%s: %s %s. %s.", type(self._env).__name__, subject, problem, WAY_OUT)

    def _version(self, name: str, value: Any) -> Fetched:
        if name not in self._large or self._large[name] != _rough_token(value):
            self._large.pop(name, None)
            try:
                data = self._codec.dumps(value, SMALL_BYTES)
                return Fetched("small", hashlib.sha1(data).digest(), data)
            except TooLarge:
                self._large[name] = _rough_token(value)
        return Fetched("large", self._large[name])

    def _clashed(self, path: Path) -> None:
        where = f"self.{path[0]}" + "".join(f"[{key!r}]" for key in path[1:])
        self.warn(
            f"self.{path[0]}",
            f"was changed twice at once, at {where:.100}, in ways that cannot be merged, so one "
            "change was lost",
        )


def _rough_token(value: Any) -> tuple[int, int]:
    return id(value), hash(repr(outline(value)))


def _seed_from(value: Any) -> int | None:
    """Rewards that overlap would draw the same numbers from copies of one generator."""
    if type(value) is random.Random:
        return value.getrandbits(32)
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return int.from_bytes(value.bytes(4))
    return None
