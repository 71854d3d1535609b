"""Adapts vLLM's CPU worker: its products for small models and adapters, and its packing.

oneDNN compiles a kernel for each shape of layer and batch size. In a tiny model it is no faster
afterwards, so that is never repaid. vLLM has no setting for it.
"""

from collections.abc import Iterable
from typing import Any

import torch
from vllm import _custom_ops
from vllm.model_executor.layers import utils as layer_utils
from vllm.v1.worker.cpu_worker import CPUWorker

from actors.engines import without_vision
from actors.engines.vllm_cpu_kernels import use_fast_kernels
from actors.engines.vllm_cpu_swap import is_plain, swap_weights
from actors.engines.vllm_worker import AdaptingWorker
from train.checksums import checksum

SMALL_HIDDEN_SIZE = 128
_pack = layer_utils.dispatch_cpu_unquantized_gemm
without_vision.allow_imports()
use_fast_kernels()


class CpuWorker(CPUWorker, AdaptingWorker):
    _has_reloaded = False

    def load_model(self, *args: Any, **options: Any) -> None:
        if self.model_config.get_hidden_size() <= SMALL_HIDDEN_SIZE:
            _custom_ops._supports_onednn = False
        pack = _leave_products_unpacked if self.rounds_adapter else _pack_with_checksum
        layer_utils.dispatch_cpu_unquantized_gemm = pack
        if self.vllm_config.lora_config:
            _serve_one_adapter()
        super().load_model(*args, **options)

    def reload_weights(self, weights_iterator: Iterable[tuple[str, torch.Tensor]]) -> None:
        """The first weights go through vLLM, which also sets up what they leave out."""
        model, weights = self.get_model(), dict(weights_iterator)
        swaps = self._has_reloaded and is_plain(model, self.vllm_config)
        if not (swaps and swap_weights(model, weights, _pack_with_checksum)):
            self._reload(weights)
        self._has_reloaded = True

    def _reload(self, weights: dict[str, torch.Tensor]) -> None:
        # Experts are packed only while they have no kernel. It would misread unpacked ones.
        for layer in self.get_model().modules():
            if getattr(getattr(layer, "quant_method", None), "moe_kernel", None):
                layer.quant_method.moe_kernel = None
        super().reload_weights(weights_iterator=iter(weights.items()))
        # Mamba 2 reads a view of its convolution, which packing has parted from the weight.
        for layer in self.get_model().modules():
            unpacked = getattr(getattr(layer, "conv1d", None), "_cpu_unpacked_conv_weight", None)
            if unpacked is not None and hasattr(layer, "conv_weights"):
                layer.conv_weights.copy_(unpacked)


def _pack_with_checksum(layer: Any, remove_weight: bool) -> None:
    """Once packed, a weight lies inside its kernel, where it cannot be read."""
    if remove_weight and not layer.weight.is_meta:
        layer.packed_checksum = checksum(layer.weight)
    _pack(layer, remove_weight)


def _leave_products_unpacked(layer: Any, remove_weight: bool) -> None:
    """The packed kernels cannot add an adapter's output before they round."""
    if layer.weight.ndim == 2:
        layer.cpu_linear = torch.nn.functional.linear
    else:
        _pack_with_checksum(layer, remove_weight)


def _serve_one_adapter() -> None:
    from vllm.lora.punica_wrapper.punica_cpu import PunicaWrapperCPU
    from vllm.model_executor.layers.fused_moe.config import FusedMoEConfig

    # It has no experts in it, for which vLLM would insist on Triton's kernels.
    FusedMoEConfig.is_lora_enabled = property(lambda _: False, lambda *_: None)
    PunicaWrapperCPU.add_lora_linear = _add_adapter


def _add_adapter(
    _: Any, output: Any, inputs: Any, downs: Any, ups: Any, scale: float, widths: tuple[int, ...]
) -> None:
    """vLLM's CPU kernel copies the adapter for every token, since each might have another."""
    for part, down, up in zip(output.split(widths, dim=-1), downs, ups, strict=True):
        part += scale * (inputs @ down[0, 0].T @ up[0, 0].T)
