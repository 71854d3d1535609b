"""Carries a task's item and sandbox files between actors, without a copy for each episode.

A small one travels with its call. A large one is put in Ray's object store once, and stays there
until the last call that holds its parcel has ended.
"""

import hashlib
import pickle
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import ray

from actors.rpc.handle import AsyncMethod, Handle, T, Ts
from environments.episode.items import LARGE_BYTES

_stored: WeakValueDictionary[bytes, "Parcel"] = WeakValueDictionary()
_opened: WeakValueDictionary[bytes, Any] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Parcel:
    inline: bytes = field(default=b"", repr=False)
    digest: bytes = b""
    ref: Any = None

    @classmethod
    def of(cls, pickled: bytes) -> "Parcel":
        """Equal pickles share one object, as the attempts at an evaluation's task do."""
        if len(pickled) <= LARGE_BYTES:
            return cls(pickled)
        digest = hashlib.sha256(pickled).digest()
        if (parcel := _stored.get(digest)) is None:
            # Ray maps an array into its readers, where it would copy bytes.
            ref = ray.put(np.frombuffer(pickled, np.uint8))
            parcel = _stored[digest] = cls(digest=digest, ref=ref)
        return parcel

    async def read(self) -> bytes | memoryview:
        return self.inline if self.ref is None else memoryview(await self.ref)

    async def shared(self) -> Any:
        """Unpickles a value that nobody changes, once for all who are using it in this process."""
        data = await self.read()
        if self.ref is None:
            return pickle.loads(data)
        if (value := _opened.get(self.digest)) is None:
            value = _opened[self.digest] = pickle.loads(data)
        return value


async def call_with(
    parcels: Iterable[Parcel],
    actor: Handle,
    method: AsyncMethod[*Ts, T],
    *args: *Ts,
    timeout: float = 0,
) -> T:
    """Calls an actor with arguments that hold these parcels."""
    if all(parcel.ref is None for parcel in parcels):
        return await actor.call(method, *args, timeout=timeout)
    # Ray counts a reference only in a call that it pickles itself, and so not in a batched one.
    return await actor.wait(actor.submit(method, *args), method.__name__, timeout)
