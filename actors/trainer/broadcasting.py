"""The part of a trainer actor that broadcasts its weights over NCCL.

Each rank sends to its own engines. An engine that fails is dropped, and the rank goes on
gathering, so the ranks stay in step. Sends go one at a time: NCCL may deadlock on two
communicators that run at once on a GPU, and aborting one waits for the other's kernel.
"""

import socket
from collections.abc import Collection
from typing import Any

import torch

from actors.engines.communicator import BroadcastError, nccl
from actors.trainer import rendezvous
from actors.trainer.nccl import NcclSender, announcement
from actors.trainer.outgoing import Outgoing
from train.weights import weight_shapes

Dropped = dict[str, str]
"""Why each engine was given up, by its name."""


class Broadcasting(Outgoing):
    def __init__(self) -> None:
        super().__init__()
        self._invited: dict[str, socket.socket] = {}
        self._senders: dict[str, NcclSender] = {}

    def invite(self, engine: str) -> rendezvous.Address:
        """Returns where the engine is to join."""
        nccl()  # If it is missing, no engine is to blame.
        self._invited[engine] = rendezvous.listen()
        return self._invited[engine].getsockname()[:2]

    def open_broadcasts(self, receivers: int, timeout: float) -> Dropped:
        """Returns once each invited engine has joined with all its GPUs, or is dropped."""
        invited, self._invited, dropped = self._invited, {}, {}
        for engine, listener in invited.items():
            try:
                self._senders[engine] = NcclSender(listener, receivers, timeout)
            except BroadcastError as error:
                dropped[engine] = str(error)
        return dropped

    def close_broadcasts(self, kept: Collection[str] = ()) -> None:
        for engine in self._senders.keys() - kept:
            self._senders.pop(engine).close()

    def announce_weights(self) -> tuple[int, dict[str, Any]]:
        own = weight_shapes(self._learner.model, self._served_dtype).items()
        blank = ((n, torch.empty(shape, dtype=dtype, device="meta")) for n, (dtype, shape) in own)
        shapes = {name: (w.dtype, w.shape) for name, w in self._as_engines_name(blank)}
        return self._learner.version, announcement(shapes)

    def broadcast_weights(self) -> Dropped:
        dropped: Dropped = {}
        for sender in self._senders.values():
            sender.begin()
        try:
            for _, weight in self.outgoing_weights():
                dropped |= self._send(weight)
        except Exception:
            self.close_broadcasts()  # So the engines wait no longer.
            raise
        return dropped

    def _send(self, weight: torch.Tensor) -> Dropped:
        dropped = {}
        for engine, sender in list(self._senders.items()):
            try:
                sender.send(weight)
            except BroadcastError as error:
                dropped[engine] = str(error)
                self._senders.pop(engine).close()
        return dropped
