"""Runs inside each of vLLM's workers, to load weights and to report on those that it holds."""

import logging
import re
from typing import Any

from actors.engines.vllm_adapter import AdaptedWorker
from actors.engines.vllm_receiving_worker import ReceivingWorker

RELOAD_LOGGER = "vllm.model_executor.model_loader.reload"
_DERIVED_ALONE = re.compile(r"Following weights were not loaded.*: \{('[^']*\.W_U(K_T|V)'(, )?)+\}")
"""Latent attention computes these two from a weight that is loaded."""


class _Warnings(logging.Handler):
    """vLLM only logs that it left a weight unloaded, at a level that engines turn off."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


_warnings = _Warnings()


class WorkerExtension(AdaptedWorker, ReceivingWorker):
    """vLLM mixes this class into each of its workers."""

    def load_buckets(self: Any, paths: list[str]) -> None:
        from safetensors.torch import load_file

        # An engine's first weights always come this way, so later broadcasts are heard too.
        logger = logging.getLogger(RELOAD_LOGGER)
        logger.setLevel(min(logging.WARNING, logger.getEffectiveLevel()))
        logger.addHandler(_warnings)
        if self.model_config.hf_config.model_type == "gpt_oss":
            from actors.engines.vllm_gpt_oss import load_through_loaders

            load_through_loaders(self.get_model())
        # Not model.load_weights: vLLM repacks weights after loading, and only this undoes that.
        weights = (weight for path in paths for weight in load_file(path).items())
        self.reload_weights(weights_iterator=weights)

    def inspect_weights(self: Any) -> tuple[dict[str, int | None], list[str]]:
        """Returns the checksums of this worker's shards, and the warnings since the last call."""
        from train.checksums import checksum

        model, found = self.get_model(), {}
        for name, weight in model.named_parameters():
            layer = model.get_submodule(name.rpartition(".")[0])
            packed = getattr(layer, "packed_checksum", None)
            name = name.replace(".base_layer.", ".")  # As it is called without an adapter.
            found[name] = checksum(weight) if weight.numel() else packed
        messages, _warnings.messages = _warnings.messages, []
        # It also warns of layers that have nothing to load, such as a rotary embedding's cache.
        bare = {type(layer).__name__ for layer in model.modules() if not _has_weights(layer)}
        real = (text for text in messages if text.partition(":")[0] not in bare)
        return found, [text for text in real if not _DERIVED_ALONE.fullmatch(text)]


def _has_weights(layer: Any) -> bool:
    stored = layer._buffers.keys() - layer._non_persistent_buffers_set
    return bool(stored or [*layer.parameters(recurse=False)])
