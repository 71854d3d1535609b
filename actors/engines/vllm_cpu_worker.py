"""Makes vLLM's CPU worker use torch's own matrix product for small models.

oneDNN compiles a kernel for each layer and batch size, and anew after every weight update. In a
small model that takes several times as long as the product. vLLM has no setting for it.
"""

from typing import Any

from vllm import _custom_ops
from vllm.v1.worker.cpu_worker import CPUWorker

SMALL_HIDDEN_SIZE = 512


class CpuWorker(CPUWorker):
    def load_model(self, *args: Any, **options: Any) -> None:
        if self.model_config.get_hidden_size() <= SMALL_HIDDEN_SIZE:
            _custom_ops._supports_onednn = False
        super().load_model(*args, **options)
