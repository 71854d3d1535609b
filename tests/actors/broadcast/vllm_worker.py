"""vLLM's CPU worker, on the stand-in for NCCL."""

import os

from actors.engines.vllm_cpu_worker import CpuWorker
from tests.actors.broadcast import wire


class WiredWorker(CpuWorker):
    def load_model(self, *args, **options):
        super().load_model(*args, **options)
        wire.install()

    def census(self):
        return os.getpid(), len(wire.groups)
