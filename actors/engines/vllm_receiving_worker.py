"""The part of vLLM's workers that looks after their end of a broadcast."""

from typing import Any


class ReceivingWorker:
    def leave_broadcast(self: Any) -> None:
        self.weight_transfer_engine.shutdown()
