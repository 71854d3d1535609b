"""Hands a worker its job's item. A large one is read in pieces, so that no pickle is copied."""

import io
from dataclasses import dataclass
from typing import Any

from environments.episode.items import LARGE_BYTES, PickledItem, loaded_for
from environments.episode.reward_workers.channel import Channel

PIECE_BYTES = 2**20


@dataclass(frozen=True)
class ItemTicket:
    hook: str
    data: bytes | None
    """None if the parent's `Relay` has the pickle."""

    @classmethod
    def of(cls, item: PickledItem, hook: str) -> "ItemTicket":
        return cls(hook, bytes(item.data) if len(item.data) <= LARGE_BYTES else None)

    def redeem(self, channel: Channel) -> Any:
        file: io.BufferedIOBase = (
            io.BufferedReader(_ParentsPickle(channel), PIECE_BYTES)
            if self.data is None
            else io.BytesIO(self.data)
        )
        return loaded_for(self.hook, lambda: channel.codec.load(file))


class _ParentsPickle(io.RawIOBase):
    def __init__(self, channel: Channel) -> None:
        self._channel, self._offset = channel, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        piece = self._channel.ask("read_item", self._offset, min(len(buffer), PIECE_BYTES))
        buffer[: len(piece)] = piece
        self._offset += len(piece)
        return len(piece)
