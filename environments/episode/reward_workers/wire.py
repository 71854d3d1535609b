"""What travels between a parent and its reward workers, and how it is pickled."""

import io
import pickle
import struct
from typing import Any

import cloudpickle

HEADER = struct.Struct("!cQQ")
"""A frame's kind, its number, and the size of the pickle that follows."""
JOB, DONE, ASK, ANSWER = b"J", b"D", b"Q", b"A"

WAY_OUT = "To keep rewards in the process that ran setup(), set env.reward_isolation=thread"


class TooLarge(Exception):
    pass


def frame(kind: bytes, number: int, data: bytes) -> bytes:
    return HEADER.pack(kind, number, len(data)) + data


class Codec:
    """`inherited` objects are on both sides of the fork already, and travel as their ids."""

    def __init__(self, inherited: dict[int, Any]) -> None:
        self.inherited = inherited

    def dumps(self, value: Any, limit: int | None = None) -> bytes:
        """Raises TooLarge as soon as the pickle passes `limit` bytes."""
        file = io.BytesIO() if limit is None else _Bounded(limit)
        _Pickler(file, self.inherited).dump(value)
        return file.getvalue()

    def loads(self, data: bytes) -> Any:
        return self.load(io.BytesIO(data))

    def load(self, file: io.BufferedIOBase) -> Any:
        return _Unpickler(file, self.inherited).load()

    def dumps_error(self, error: BaseException) -> bytes:
        """As `(None, error)`. One that does not survive pickling becomes a RuntimeError."""
        try:
            self.loads(data := self.dumps((None, error)))
            return data
        except Exception:
            return self.dumps((None, RuntimeError(f"{type(error).__name__}: {error}")))


def _inherited(key: int) -> Any:
    raise NotImplementedError("Only a Codec can load this pickle.")


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, inherited: dict[int, Any]) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._inherited = inherited

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self._inherited:
            return _inherited, (id(value),)
        kind = type(value)
        # These would pickle, but their copies do not work.
        if issubclass(kind, io.TextIOWrapper) or str(kind.__module__).startswith("ray."):
            raise TypeError(f"cannot pickle {kind.__name__!r} object")
        return super().reducer_override(value)


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BufferedIOBase, inherited: dict[int, Any]) -> None:
        super().__init__(file)
        self._inherited = inherited

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _inherited.__name__):
            return self._inherited.__getitem__
        return super().find_class(module, name)


class _Bounded(io.BytesIO):
    def __init__(self, limit: int) -> None:
        super().__init__()
        self._limit = limit

    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > self._limit:
            raise TooLarge
        return super().write(data)
