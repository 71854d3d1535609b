"""Serves the trainer's adapter through vLLM's own LoRA support."""

import json
from pathlib import Path
from typing import Any

from actors.engines.duties import VLLM_RANKS

ADAPTER_ID = 1
LAYERS = [
    *("q_proj", "k_proj", "v_proj", "qkv_proj", "o_proj"),
    *("gate_proj", "up_proj", "gate_up_proj", "down_proj"),
    *("in_proj_qkv", "in_proj_z", "in_proj_qkvz", "in_proj_a", "in_proj_b", "in_proj_ba"),
    *("out_proj", "shared_expert_gate"),
    *("per_layer_input_gate", "per_layer_projection", "per_layer_model_projection"),
]
"""Left to itself, vLLM would also wrap the experts and the head, which no adapter has."""


def adapter_arguments(rank: int) -> dict[str, Any]:
    if rank > VLLM_RANKS[-1]:
        raise ValueError(f"vLLM serves no rank over {VLLM_RANKS[-1]}. Set train.lora_sync=merged")
    size = min(size for size in VLLM_RANKS if size >= rank)
    return {
        "enable_lora": True,
        "max_lora_rank": size,
        "lora_target_modules": LAYERS,
        "worker_cls": "actors.engines.vllm_worker.AdaptingWorker",
    }


def adapter_request(path: Path) -> Any:
    """Makes the file's folder one that peft could have saved."""
    from safetensors import safe_open
    from vllm.lora.request import LoRARequest

    with safe_open(path, "pt") as file:
        names = list(file.keys())
        rank = file.get_slice(next(name for name in names if ".lora_A." in name)).get_shape()[0]
    layers = sorted({name.rsplit(".", 2)[0] for name in names})
    settings = {"r": rank, "lora_alpha": rank, "target_modules": layers}
    path.with_name("adapter_config.json").write_text(json.dumps(settings))
    return LoRARequest("policy", ADAPTER_ID, str(path.parent))


def add_adapters_before_rounding() -> None:
    """In a worker, before it builds its model. A quantised layer keeps vLLM's own way."""
    from vllm.lora.layers.base_linear import BaseLinearLayerWithLoRA
    from vllm.model_executor.layers.linear import UnquantizedLinearMethod

    from train.adapted_product import adapted_product

    add_afterwards = BaseLinearLayerWithLoRA._apply_sync

    def apply(layer: Any, inputs: Any, bias: Any = None) -> Any:
        if type(layer.base_layer.quant_method) is not UnquantizedLinearMethod:
            return add_afterwards(layer, inputs, bias)
        weight = layer.base_layer.weight
        zeros = inputs.new_zeros(*inputs.shape[:-1], weight.shape[0])
        return adapted_product(inputs, weight, bias, layer._apply_lora_to_output(inputs, zeros))

    BaseLinearLayerWithLoRA._apply_sync = apply


class AdaptedWorker:
    """A part of vLLM's workers."""

    def inspect_adapter(self: Any) -> dict[str, int | None]:
        """Returns the checksums of what the kernels read."""
        from actors.engines.backend import joint_checksum
        from train.checksums import checksum

        manager = self.model_runner.lora_manager._adapter_manager
        # vLLM would leave such a layer's adapter out, and say nothing.
        if unused := sorted(manager.get_adapter(ADAPTER_ID).loras.keys() - manager.modules.keys()):
            raise ValueError(f"vLLM cannot adapt {unused[0]}. Set train.lora_sync=merged")
        slot = manager.lora_index_to_id.index(ADAPTER_ID)
        return {
            f"{name}.{part}.weight": joint_checksum([checksum(each[slot]) for each in slices])
            for name, layer in manager.modules.items()
            for part, slices in (("lora_A", layer.lora_a_stacked), ("lora_B", layer.lora_b_stacked))
        }
