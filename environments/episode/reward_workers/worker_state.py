"""Keeps a worker's copy of the environment in step with the parent's.

An attribute is fetched when a reward first uses it, and compared when the reward ends. So a reward
pays only for what it uses, however much `setup` loaded.
"""

import sys
import threading
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from types import FrameType, ModuleType
from typing import Any

import numpy as np

from environments.episode.reward_workers.changes import Change, Mark, Put, Splice, diff, outline
from environments.episode.reward_workers.channel import Channel
from environments.episode.reward_workers.origins import users_classes
from environments.episode.reward_workers.parent_state import SMALL_BYTES, Fetched, held
from environments.episode.reward_workers.stand_ins import Remote
from environments.episode.reward_workers.updates import only_appends
from environments.episode.reward_workers.wire import TooLarge

AUDITED_BYTES = 2**26


@dataclass(frozen=True)
class _Used:
    fetched: Fetched
    value: Any
    pickled: bytes | None
    outline: Any


class WorkerState:
    def __init__(self, env: Any, channel: Channel, tokens: dict[str, Any]) -> None:
        self._env, self._channel, self._codec, self._tokens = env, channel, channel.codec, tokens
        self._own = vars(env)
        self._inherited = dict(self._own)
        """Kept alive, since their finalizers would clean up what the parent still uses."""
        self._classes = users_classes(env)
        self._used: dict[str, _Used] = {}
        self._appended: dict[str, list[Any]] = {}
        self._private: set[str] = set()
        """Made here, and not fit to send."""
        self._lock = threading.RLock()
        self._watching = False
        self._hooked = self._hook(type(env))

    def begin(self) -> None:
        self._shared_before = self._shared()
        self._watching = True
        if not self._hooked:
            for name in list(self._own):
                self._use(name)

    def end(self) -> tuple[dict[str, bytes], dict[str, str]]:
        """The pickled changes by attribute, and what the parent should warn of."""
        with self._lock:
            self._watching = False
            used, self._used = self._used, {}
            appended, self._appended = self._appended, {}
        changes: dict[str, bytes] = {}
        problems = {
            name: "was changed by a reward, but only what is on self reaches other processes"
            for name, mark in self._shared().items()
            if self._shared_before.get(name) != mark and name.rpartition(".")[2] not in used
        }
        for name in used | appended:
            try:
                if name in used:
                    if appended.get(name):
                        held(self._env, name).extend(appended[name])
                    change = self._change(name, used[name], problems)
                else:
                    change = Splice([], appended[name])
                if change:
                    changes[name] = self._pickled(name, change, used.get(name))
            except Exception as error:
                if name in used and isinstance(used[name].value, Mark | None):
                    self._private.add(name)  # Such as a client that is made on first use.
                if not isinstance(error, TooLarge):
                    problems[f"self.{name}"] = (
                        f"was changed by a reward, but that cannot be pickled ({error}), so it "
                        "reaches neither wandb_log nor other reward processes"
                    )
        return changes, problems

    def _hook(self, kind: Any) -> bool:
        """False for a built-in type. The class is this process's own copy, so no other sees it."""
        get, put, delete = kind.__getattribute__, kind.__setattr__, kind.__delattr__

        def getting(env: Any, name: str) -> Any:
            if self._watching and env is self._env:
                if (outbox := self._outbox(name, sys._getframe(1))) is not None:
                    return outbox
                for each in (
                    list(self._own) if name == "__dict__" and self._is_own_code() else [name]
                ):
                    self._use(each)
            return get(env, name)

        def changing(original: Any) -> Any:
            def change(env: Any, name: str, *value: Any) -> None:
                if self._watching and env is self._env:
                    self._use(name)
                original(env, name, *value)

            return change

        try:
            kind.__getattribute__ = getting
        except TypeError:
            return False
        kind.__setattr__, kind.__delattr__ = changing(put), changing(delete)
        return True

    @staticmethod
    def _is_own_code() -> bool:
        """False where cached_property reaches for `__dict__`, which it does for one name only."""
        return sys._getframe(2).f_globals.get("__name__") != "functools"

    def _outbox(self, name: str, frame: FrameType) -> list[Any] | None:
        """`self.buffer.append(x)` needs no copy of the buffer, which may be long."""
        if name in self._used or type(self._own.get(name)) is not list or name in self._private:
            return None
        return self._appended.setdefault(name, []) if only_appends(frame) else None

    def _use(self, name: str) -> None:
        if name in self._used or name in self._private or not self._is_state(name):
            return
        with self._lock:
            if name in self._used or not self._channel.is_ours:
                return
            fetched: Fetched = self._channel.ask("fetch", name, self._tokens.get(name))
            self._used[name] = _Used(
                Fetched("client"), None, None, None
            )  # Unpickling may come back.
            self._install(name, fetched)
            value, pickled = held(self._env, name), None
            if fetched.kind == "small":
                pickled = self._codec.dumps(value)
            elif fetched.audit:
                pickled = self._audit(value)
            sketch = outline(value) if fetched.kind in ("large", "unpicklable") else None
            self._used[name] = _Used(fetched, value, pickled, sketch)
            if (outbox := self._appended.get(name)) and isinstance(value, list):
                value.extend(outbox)
                outbox.clear()

    def _is_state(self, name: str) -> bool:
        if name in self._own:
            return True
        member = getattr(type(self._env), name, None)
        is_code = hasattr(type(member), "__get__") or callable(member)
        return not name.startswith("__") and (isinstance(member, cached_property) or not is_code)

    def _install(self, name: str, fetched: Fetched) -> None:
        if fetched.kind == "missing":
            self._own.pop(name, None)
        elif fetched.kind == "client":
            self._own[name] = Remote(fetched.token)
        elif fetched.data is not None:
            self._own[name] = self._codec.loads(fetched.data)
        if fetched.kind == "generator":
            if isinstance(self._own[name], np.random.Generator):
                self._own[name] = np.random.default_rng(fetched.token)
            else:
                self._own[name].seed(fetched.token)
        self._tokens[name] = fetched.token

    def _change(self, name: str, used: _Used, problems: dict[str, str]) -> Change | None:
        kind, value = used.fetched.kind, held(self._env, name)
        token = self._tokens.pop(name, None)
        change: Change | None = None
        if kind == "small" and used.pickled:
            if self._codec.dumps(value) != used.pickled:
                return diff(self._codec, self._codec.loads(used.pickled), value)
        elif value is not used.value:
            return Put(Mark.MISSING if kind == "missing" else Mark.UNSEEN, value)
        elif kind in ("large", "unpicklable"):
            change = diff(self._codec, used.outline, value)
            if kind == "large" and (
                outline(value) != used.outline
                or (used.pickled and self._audit(value) != used.pickled)
            ):
                problems[f"self.{name}"] = (
                    f"is changed by rewards and is over {SMALL_BYTES // 1024} KiB, so it is slow "
                    "to copy, and only additions to it reach other processes"
                )
        if not change:
            self._tokens[name] = token
        return change

    def _pickled(self, name: str, change: Change, used: _Used | None) -> bytes:
        # Any process can work out a cached property, such as the tokenizer, for itself.
        is_cache = isinstance(getattr(type(self._env), name, None), cached_property)
        is_new = used is not None and used.value is Mark.MISSING
        return self._codec.dumps(change, SMALL_BYTES if is_cache and is_new else None)

    def _audit(self, value: Any) -> bytes | None:
        with suppress(Exception):
            return self._codec.dumps(value, AUDITED_BYTES)
        return None

    def _shared(self) -> dict[str, tuple[int, int]]:
        """A rough mark of each global and class attribute in the environment's own files."""
        spaces = {f"{kind.__name__}.": vars(kind) for kind in self._classes}
        modules = filter(None, (sys.modules.get(kind.__module__) for kind in self._classes))
        marks = {}
        for prefix, names in (*spaces.items(), *(("the global ", vars(m)) for m in set(modules))):
            for name, value in list(names.items()):
                kind = type(value)
                if not (name.startswith("__") or issubclass(kind, ModuleType) or callable(value)):
                    size = len(value) if issubclass(kind, list | dict | set | deque) else 0
                    marks[f"{prefix}{name}"] = id(value), size
        return marks
