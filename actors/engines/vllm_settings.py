"""The environment variables and arguments that a vLLM engine starts with."""

from pathlib import Path
from typing import Any

from actors.config import EngineConfig
from actors.engines.vllm_extension import WorkerExtension

GPU_MEMORY_SHARE = 0.85


def engine_variables(config: EngineConfig) -> dict[str, str]:
    variables = {
        # An engine lives on one node. Left alone, vLLM looks for a route to a public address.
        "VLLM_HOST_IP": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo",
        "VLLM_NO_USAGE_STATS": "1",
        "VLLM_LOGGING_LEVEL": "ERROR",
        "TORCH_CPP_LOG_LEVEL": "ERROR",
        "PYTHONWARNINGS": "ignore::FutureWarning",
    }
    if not config.gpus:
        variables |= {
            "VLLM_CPU_KVCACHE_SPACE": str(config.cpu_cache_gb),
            "VLLM_CPU_OMP_THREADS_BIND": "nobind",
            # Otherwise the worker gets a process of its own, and the two spin on each other.
            "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
            "TORCH_LOGS": "-torch._library.triton",  # It warns that there is no Triton.
            "TORCHDYNAMO_DISABLE": "1",  # Compiling the sampler holds up the first batch for 30 s.
        }
    return variables


def engine_arguments(config: EngineConfig, folder: Path, seed: int) -> dict[str, Any]:
    arguments = {
        "model": str(folder),
        "load_format": "dummy",
        # Reloading a tied model leaves its output head stale, without an error.
        "hf_overrides": {"tie_word_embeddings": False},
        "worker_extension_cls": f"{WorkerExtension.__module__}.{WorkerExtension.__name__}",
        "skip_tokenizer_init": True,
        "generation_config": "vllm",
        "logprobs_mode": "processed_logprobs",
        "enable_prefix_caching": True,
        "distributed_executor_backend": "mp" if config.tensor_parallel > 1 else "uni",
        "tensor_parallel_size": config.tensor_parallel,
        "disable_log_stats": True,
        "dtype": config.dtype,
        "max_model_len": config.context_length,
        "max_num_seqs": config.max_batch,
        "seed": seed,
    }
    if config.gpus:
        return arguments | {
            "gpu_memory_utilization": GPU_MEMORY_SHARE * min(config.gpus, 1),
            "weight_transfer_config": {"backend": "nccl"},
        }
    return arguments | {
        "enforce_eager": True,
        "worker_cls": "actors.engines.vllm_cpu_worker.CpuWorker",
        # Only whole blocks are cached, so each turn computes a part of one again. vLLM's is 128.
        "block_size": 32,
    }
