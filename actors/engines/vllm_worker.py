"""vLLM's worker where it serves an adapter on a GPU. Our CPU worker builds on it too."""

from typing import Any

import torch
from vllm.v1.worker.gpu_worker import Worker

from actors.engines.vllm_adapter import add_adapters_before_rounding


class AdaptingWorker(Worker):
    @property
    def rounds_adapter(self) -> bool:
        return bool(self.vllm_config.lora_config) and self.model_config.dtype != torch.float32

    def load_model(self, *args: Any, **options: Any) -> None:
        if self.rounds_adapter:
            add_adapters_before_rounding()
        super().load_model(*args, **options)
