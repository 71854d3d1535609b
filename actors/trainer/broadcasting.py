"""The part of a trainer actor that broadcasts its weights over NCCL."""

from typing import Any

import torch

from actors.trainer import rendezvous
from actors.trainer.nccl import NcclSender, announcement
from actors.trainer.outgoing import Outgoing
from train.weights import weight_shapes


class Broadcasting(Outgoing):
    def free_address(self) -> rendezvous.Address:
        with rendezvous.listen() as listener:
            return listener.getsockname()[:2]

    def open_broadcast(self, address: rendezvous.Address, receivers: int) -> None:
        self._sender = NcclSender(address, receivers)

    def announce_weights(self) -> tuple[int, dict[str, Any]]:
        own = weight_shapes(self._learner.model, self._served_dtype).items()
        blank = ((n, torch.empty(shape, dtype=dtype, device="meta")) for n, (dtype, shape) in own)
        shapes = {name: (w.dtype, w.shape) for name, w in self._as_engines_name(blank)}
        return self._learner.version, announcement(shapes)

    def broadcast_weights(self) -> None:
        """The first rank sends what all of them gather."""
        for _, weight in self.outgoing_weights():
            if self._ranks.first:
                self._sender.send(weight)
