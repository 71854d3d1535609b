"""The part of vLLM's workers that looks after their end of a broadcast.

vLLM receives and loads the weights, over a link of ours in place of its own communicator, from
which there is no way out. A worker whose sender dies can therefore take the next broadcast.

A failure is returned and not raised. vLLM stops reading its workers' answers at the first that
raises, and would take the others for answers to its next call.
"""

import logging
import traceback
from typing import Any


class ReceivingWorker:
    def join_broadcast(self: Any, settings: dict[str, Any]) -> str | None:
        from vllm.utils.nccl import unpinned_nccl_env

        from actors.engines.broadcast_link import Link

        self.leave_broadcast()
        link = Link("the trainer", settings["timeout"])
        address = settings["master_address"], settings["master_port"]
        try:
            # vLLM may have set NCCL variables for its own groups, which the trainer lacks.
            with unpinned_nccl_env():
                link.connect(address, settings["rank_offset"] + self.rank, settings["world_size"])
        except Exception:
            return traceback.format_exc()
        self.weight_transfer_engine.model_update_group = link
        return None

    def leave_broadcast(self: Any) -> None:
        self.shutdown_weight_transfer_engine()

    def receive_broadcast(self: Any, announcement: dict[str, Any]) -> str | None:
        """After a failure the weights are a mixture, and must be loaded anew."""
        try:
            self.start_weight_update()
            self.update_weights(announcement)
            self.finish_weight_update()
        except Exception:
            failure = traceback.format_exc()
            self.weight_transfer_engine.shutdown()  # So the sender waits no longer.
            _end_reload(self)
            return failure
        return None


def _end_reload(worker: Any) -> None:
    """A layer that is left half loaded would count its old parts towards the next update."""
    from vllm.config import set_current_vllm_config

    # Its warnings of layers that got nothing would be held against the next weights.
    logging.disable(logging.WARNING)
    try:
        with set_current_vllm_config(worker.vllm_config):
            worker.weight_transfer_engine.finish_weight_update()
    finally:
        logging.disable(logging.NOTSET)
