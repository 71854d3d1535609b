"""Joins one trainer rank to the GPUs of one engine. No wait on it outlasts the other end.

NCCL does not always notice that a peer has died. So each GPU also holds a TCP connection to the
rank, a lifeline, which closes when either process ends or gives up. A peer that freezes is given
up at a deadline.
"""

import select
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from actors.engines.communicator import (
    UNIQUE_ID_BYTES,
    BroadcastError,
    Communicator,
    new_unique_id,
)

SPIN_SECONDS, POLL_SECONDS = 0.02, 0.001
"""Most tensors arrive sooner than a sleep would end."""
KEEPALIVE = {"TCP_KEEPIDLE": 20, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 4}
"""A node that vanishes closes no connection. With these, the kernel notices in a minute."""


class Link:
    """A method that raises has closed the link."""

    def __init__(self, peer: str, patience: float) -> None:
        """`patience` is the seconds that one wait may take."""
        self._peer, self._patience = peer, patience
        self._lifelines: list[socket.socket] = []
        self._hangups = select.poll()
        self._communicator: Communicator | None = None

    def accept(self, listener: socket.socket, receivers: int) -> None:
        """Joins as the sender."""
        with self._closed_on_failure(), listener:
            listener.settimeout(self._patience)
            for _ in range(receivers):
                self._hold(listener.accept()[0])
            unique_id = new_unique_id()
            for lifeline in self._lifelines:
                lifeline.sendall(unique_id)
            self._join(unique_id, 0, 1 + receivers)

    def connect(self, address: tuple[str, int], rank: int, size: int) -> None:
        """Joins as a receiver."""
        with self._closed_on_failure():
            self._hold(socket.create_connection(address, self._patience))
            with self._lifelines[0].makefile("rb") as reader:
                unique_id = reader.read(UNIQUE_ID_BYTES)
            if len(unique_id) < UNIQUE_ID_BYTES:
                raise ConnectionResetError
            self._join(unique_id, rank, size)

    def broadcast(self, tensor: torch.Tensor, src: int = 0, stream: Any = None) -> float:
        """Returns the seconds that it waited. vLLM passes `src` as 0, and the current stream."""
        if not self._communicator:
            raise BroadcastError(f"the link to {self._peer} is closed")
        with self._closed_on_failure():
            # Or the wait for a gather, which another rank may hold up, would count as the peer's.
            torch.cuda.current_stream().synchronize()
            self._communicator.start_broadcast(tensor)
            return self._wait(self._communicator)

    def destroy(self) -> None:
        """vLLM closes a communicator by this name."""
        while self._lifelines:
            self._lifelines.pop().close()
        communicator, self._communicator = self._communicator, None
        if communicator:
            communicator.abort()

    def _hold(self, lifeline: socket.socket) -> None:
        self._lifelines.append(lifeline)
        self._hangups.register(lifeline, select.POLLIN)
        lifeline.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in KEEPALIVE.items():
            lifeline.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    def _join(self, unique_id: bytes, rank: int, size: int) -> None:
        self._communicator = Communicator(unique_id, rank, size)
        self._wait(self._communicator)

    def _wait(self, communicator: Communicator) -> float:
        start = time.monotonic()
        while not communicator.is_done():
            waited = time.monotonic() - start
            # Nothing is sent after the id, so a lifeline is readable only once it has closed.
            if self._hangups.poll(1000 * POLL_SECONDS if waited > SPIN_SECONDS else 0):
                raise ConnectionResetError
            if waited > self._patience:
                raise TimeoutError
        return time.monotonic() - start

    @contextmanager
    def _closed_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.destroy()
            if isinstance(error, TimeoutError):
                raise BroadcastError(f"{self._peer} was silent for {self._patience:g} s") from None
            if isinstance(error, OSError):
                reason = f" ({error})" if error.args else ""
                raise BroadcastError(f"{self._peer} has gone{reason}") from None
            raise
