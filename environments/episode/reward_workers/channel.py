"""A worker's channel to its parent, which any thread or event loop of the worker may use."""

import asyncio
import itertools
import os
import queue
import signal
import socket
import threading
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from environments.episode.reward_workers.wire import ANSWER, ASK, DONE, HEADER, Codec, frame


class Channel:
    def __init__(self, connection: socket.socket, codec: Codec) -> None:
        self.codec = codec
        self.job = 0
        """Changes with each job, so that what an earlier one left behind can be refused."""
        self._connection, self._pid = connection, os.getpid()
        self._jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._unanswered: dict[int, Future[bytes]] = {}
        self._numbers = itertools.count()
        self._sending = threading.Lock()
        threading.Thread(target=self._read, name="parent", daemon=True).start()

    @property
    def is_ours(self) -> bool:
        """False in a process that the reward itself forked."""
        return os.getpid() == self._pid

    def next_job(self) -> bytes:
        return self._jobs.get()

    def finish_job(self, data: bytes) -> None:
        self.job += 1
        self._send(DONE, 0, data)

    def ask(self, method: str, *args: Any) -> Any:
        """Calls a method of the parent's `Relay`, and raises what that raised."""
        return self._opened(self._post(method, args).result())

    async def ask_async(self, method: str, *args: Any) -> Any:
        return self._opened(await asyncio.wrap_future(self._post(method, args)))

    def _post(self, method: str, args: tuple[Any, ...]) -> Future[bytes]:
        if not self.is_ours:
            raise RuntimeError("A process that a reward forks cannot use ctx or self.server")
        data, number = self.codec.dumps((method, args)), next(self._numbers)
        answer = self._unanswered[number] = Future()
        answer.set_running_or_notify_cancel()
        self._send(ASK, number, data)
        return answer

    def _opened(self, data: bytes) -> Any:
        value, error = self.codec.loads(data)
        if error is not None:
            raise error
        return value

    def _send(self, kind: bytes, number: int, data: bytes) -> None:
        with self._sending:
            self._connection.sendall(frame(kind, number, data))

    def _read(self) -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())  # They are the reward's.
        with suppress(OSError), self._connection.makefile("rb") as file:
            while len(header := file.read(HEADER.size)) == HEADER.size:
                kind, number, size = HEADER.unpack(header)
                if kind == ANSWER:
                    self._unanswered.pop(number).set_result(file.read(size))
                else:
                    self._jobs.put(file.read(size))
        os._exit(0)
