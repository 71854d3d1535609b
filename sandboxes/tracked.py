"""Ties a box's channels to one sandbox, so that no call outlives its lease."""

from sandboxes.backend import Box, BoxBroken, Channel
from sandboxes.interface import SandboxError


class TrackedBox(Box):
    """Closes a box's channels with it, so that no caller is left waiting."""

    def __init__(self, box: Box) -> None:
        self.workdir = box.workdir
        self.clock = box.clock
        self.channels: set[Channel] = set()
        self._box = box
        self._closed = False

    def check(self) -> None:
        if self._closed:
            raise SandboxError("the sandbox is gone: its lease was released or has expired")
        if self.clock.failure:
            raise self.clock.failure

    async def connect(self, script: str) -> Channel:
        self.check()
        try:
            channel = TrackedChannel(await self._box.connect(script), self)
        except BoxBroken:
            self.check()
            raise
        if self._closed:
            channel.close()
        self.check()
        return channel

    def adopt(self, channel: Channel) -> None:
        """Takes over a channel from an earlier sandbox of the same box."""
        assert isinstance(channel, TrackedChannel)
        channel.box.channels.remove(channel)
        channel.box = self
        self.channels.add(channel)

    def close(self) -> None:
        self._closed = True
        for channel in list(self.channels):
            channel.close()

    async def destroy(self) -> None:
        self.close()
        await self._box.destroy()


class TrackedChannel:
    def __init__(self, channel: Channel, box: TrackedBox) -> None:
        self._channel = channel
        self.box = box
        box.channels.add(self)

    async def read(self) -> bytes:
        self.box.check()
        data = await self._channel.read()
        self.box.check()
        return data

    async def write(self, data: bytes) -> None:
        self.box.check()
        await self._channel.write(data)

    def close(self) -> None:
        self.box.channels.discard(self)
        self._channel.close()
