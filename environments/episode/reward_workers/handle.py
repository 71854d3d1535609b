"""The parent's handle on one worker."""

import asyncio
import time
from contextlib import suppress
from pathlib import Path

from environments.episode.reward_workers.fork_server import Child
from environments.episode.reward_workers.relay import Relay
from environments.episode.reward_workers.wire import ANSWER, DONE, HEADER, JOB, Codec, frame


class Handle(asyncio.Protocol):
    def __init__(self, child: Child, codec: Codec) -> None:
        self.child, self._codec = child, codec
        self.since = time.monotonic()
        """When it took its job, or finished its last."""
        self.seen_waiting = False
        self._transport: asyncio.Transport | None = None
        self._received = bytearray()
        self._relay: Relay | None = None
        self._done: asyncio.Future[bytes | None] | None = None
        self._answering: set[asyncio.Task[None]] = set()
        child.ending.add_done_callback(lambda _: self._finish(None))

    async def run(self, job: bytes, relay: Relay) -> bytes | None:
        """Sends a job and returns its answer, or None if the worker has exited."""
        loop = asyncio.get_running_loop()
        if self._transport is None:
            self._transport, _ = await loop.create_unix_connection(
                lambda: self, sock=self.child.socket
            )
        if self.child.ending.done():
            return None
        self._relay, self._done = relay, loop.create_future()
        self._transport.write(frame(JOB, 0, job))
        try:
            return await self._done
        finally:
            self._relay = None
            for task in self._answering:
                task.cancel()
            await relay.blocks.aclose()

    def is_running(self) -> bool:
        """False while it sleeps, or waits for an answer."""
        if not self.child.pid.done():
            return True
        with suppress(OSError):
            stat = Path(f"/proc/{self.child.pid.result()}/stat").read_bytes()
            return stat.rpartition(b") ")[2][:1] in (b"R", b"D")
        return False

    def is_stuck_by_itself(self) -> bool:
        return not (self._answering or self.is_running())

    def stop(self) -> None:
        self.child.kill()
        if self._transport:
            self._transport.abort()
        else:
            self.child.socket.close()

    def data_received(self, data: bytes) -> None:
        self._received += data
        while len(self._received) >= HEADER.size:
            kind, number, size = HEADER.unpack_from(self._received)
            if len(self._received) < (end := HEADER.size + size):
                return
            body = bytes(self._received[HEADER.size : end])
            del self._received[:end]
            if kind == DONE:
                self._finish(body)
            else:
                task = asyncio.create_task(self._answer(self._relay, number, body))
                self._answering.add(task)
                task.add_done_callback(self._answering.discard)

    def _finish(self, body: bytes | None) -> None:
        if self._done and not self._done.done():
            self._done.set_result(body)

    async def _answer(self, relay: Relay | None, number: int, body: bytes) -> None:
        try:
            if relay is None:
                raise RuntimeError("The reward that made this call has ended.")
            method, args = self._codec.loads(body)
            answer = self._codec.dumps((await getattr(relay, method)(*args), None))
        except (Exception, asyncio.CancelledError) as error:
            answer = self._codec.dumps_error(error)
        if self._transport and not self._transport.is_closing():
            self._transport.write(frame(ANSWER, number, answer))
