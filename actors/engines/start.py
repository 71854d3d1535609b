"""Starts an engine's back end, and checks that it can do what the run asks of it."""

import os
from pathlib import Path

from actors.config import EngineConfig
from actors.engines.backend import AdapterServer, Backend, Sleeper
from actors.engines.duties import Duties
from actors.worker_process import collect_garbage_less_often_in_spawned_children, cpu_threads
from environments.loading import load_function

THREADS = "OMP_NUM_THREADS"


def start_backend(
    config: EngineConfig, folder: Path, seed: int, alone: bool, duties: Duties
) -> Backend:
    config = with_threads(config, alone)
    collect_garbage_less_often_in_spawned_children()
    if not config.plugin:
        assert config.kind.backend
        options = {"duties": duties} if config.kind.holds_weights else {}
        return load_function(config.kind.backend)(config, folder, seed, **options)
    backend: Backend = load_function(config.plugin)(config, folder, seed)
    if duties.takes_turns and not isinstance(backend, Sleeper):
        lack = "sleep, wake_weights and wake_cache", "cluster.colocate=false"
    elif duties.adapter_rank and not isinstance(backend, AdapterServer):
        lack = "load_adapter", "train.lora_sync=merged"
    else:
        return backend
    backend.close()
    raise TypeError(f"engine.plugin={config.plugin} needs {lack[0]}. Or set {lack[1]}")


def with_threads(config: EngineConfig, alone: bool) -> EngineConfig:
    """On a GPU vLLM chooses: many threads to load, and one to serve, since idle ones spin."""
    if config.gpus and config.package == "vllm" and not config.threads:
        if os.getenv(THREADS) == "1":  # Ray sets this, and vLLM would take it for the user's.
            del os.environ[THREADS]
        return config
    threads = cpu_threads(config.threads, alone)
    os.environ[THREADS] = str(threads)
    return config.model_copy(update={"threads": threads})
