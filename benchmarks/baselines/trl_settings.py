"""How every baseline on TRL is set up, and what lets its colocated vLLM run on a CPU."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from trl import GRPOConfig

from benchmarks.shape import Shape

MODES: dict[str, dict[str, Any]] = {
    "transformers": {},
    "continuous_batching": {
        "use_transformers_continuous_batching": True,
        # Left alone, it fills half of the machine's memory at every turn.
        "transformers_continuous_batching_config": {"num_blocks": 256, "max_batch_tokens": 1024},
    },
    "vllm": {
        "use_vllm": True,
        "vllm_importance_sampling_correction": False,  # It costs one more forward pass.
        "vllm_max_model_length": 2048,
    },
}


@dataclass(frozen=True)
class Settings:
    mode: str
    micro_batch: int
    dtype: str

    def config(self, shape: Shape, folder: Path, **own: Any) -> GRPOConfig:
        if self.mode == "vllm":
            _adapt_vllm(self.dtype)
        return GRPOConfig(
            output_dir=str(folder),
            use_cpu=True,
            bf16=self.dtype == "bfloat16",
            model_init_kwargs={"dtype": self.dtype},
            gradient_checkpointing=False,
            num_generations=shape.group_size,
            per_device_train_batch_size=self.micro_batch,
            gradient_accumulation_steps=shape.episodes // self.micro_batch,
            pad_to_multiple_of=None,
            logging_steps=1,
            save_strategy="no",
            report_to="none",
            disable_tqdm=True,
            **MODES[self.mode],
            **own,
        )


def _adapt_vllm(dtype: str) -> None:
    """vLLM packs each weight into a kernel and drops it, so TRL finds nothing to write to.

    Here it keeps the weight too, and packs it again after each update. It also gets the settings
    that speed up our own engines.
    """
    from actors.config import EngineConfig
    from actors.engines.vllm_settings import engine_variables

    os.environ.update(engine_variables(EngineConfig()))
    from trl.generation import vllm_generation
    from vllm.model_executor.layers import utils as layer_utils

    from actors.engines.vllm_cpu_worker import SMALL_HIDDEN_SIZE

    pack, layers = layer_utils.dispatch_cpu_unquantized_gemm, list[Any]()
    generation = vllm_generation.VLLMGeneration
    sync = generation.sync_weights

    def sync_and_pack(self: Any) -> None:
        sync(self)
        for layer in layers if self.model.config.hidden_size > SMALL_HIDDEN_SIZE else ():
            pack(layer, remove_weight=False)

    def leave_unpacked(layer: Any, remove_weight: bool) -> None:
        layer.cpu_linear = torch.nn.functional.linear
        layers.append(layer)

    layer_utils.dispatch_cpu_unquantized_gemm = leave_unpacked
    generation.sync_weights = sync_and_pack  # type: ignore[method-assign]
    vllm_generation.LLM = partial(
        vllm_generation.LLM, dtype=dtype, enforce_eager=True, block_size=32
    )
