"""The environment variables and arguments that a vLLM engine starts with."""

import hashlib
import json
import logging
import os
import uuid
from pathlib import Path
from typing import Any

from actors.config import EngineConfig
from actors.engines.duties import NO_DUTIES, Duties
from actors.engines.vllm_adapter import adapter_arguments
from actors.engines.vllm_extension import WorkerExtension
from actors.memory.engine import engine_share
from actors.plan import OwnWeights

log = logging.getLogger(__name__)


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


def engine_arguments(
    config: EngineConfig, folder: Path, seed: int, duties: Duties = NO_DUTIES
) -> dict[str, Any]:
    model = model_settings(folder)
    arguments = {
        "model": str(folder),
        "load_format": "dummy",
        **as_the_trainer_computes(model),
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
    if duties.adapter_rank:
        arguments |= adapter_arguments(duties.adapter_rank)
    if own := duties.own_weights:
        arguments |= loading_arguments(model, own)
    elif config.gpus:
        arguments["model"] = str(lasting_copy(folder))
    if config.gpus:
        return arguments | {
            "enable_sleep_mode": duties.takes_turns,
            "gpu_memory_utilization": engine_share(config),
            "weight_transfer_config": {"backend": "nccl"},
        }
    if "kv_lora_rank" in model:  # The CPU's rotary kernel misreads latent attention's slices.
        arguments["compilation_config"] = {"custom_ops": ["all", "-rotary_embedding"]}
    return arguments | {
        "enforce_eager": True,
        "worker_cls": "actors.engines.vllm_cpu_worker.CpuWorker",
        # Only whole blocks are cached, so each turn computes a part of one again. vLLM's is 128.
        "block_size": 32,
    }


def loading_arguments(model: dict[str, Any], own: OwnWeights) -> dict[str, Any]:
    """As `vllm serve --language-model-only` loads the weights. `model` is the text model."""
    overrides = as_the_trainer_computes(model)["hf_overrides"]
    del overrides["tie_word_embeddings"]  # The files of a tied model have no head.
    return {
        "model": str(own.source),
        "load_format": "auto",
        "language_model_only": own.is_wrapped,
        "hf_overrides": overrides | ({"text_config": dict(overrides)} if own.is_wrapped else {}),
    }


def lasting_copy(folder: Path) -> Path:
    """Of the model's config. vLLM finds what it has compiled by the model's path."""
    config = (folder / "config.json").read_bytes()
    cache = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache")
    lasting = cache / "rollout" / "models" / hashlib.sha256(config).hexdigest()[:16]
    try:
        lasting.mkdir(parents=True, exist_ok=True)
        # Renamed into place, since other engines of this node may be reading it.
        (draft := lasting / f"config.{uuid.uuid4().hex}").write_bytes(config)
        draft.replace(lasting / "config.json")
    except OSError as error:
        log.warning(f"vLLM will compile the model at every start: {error}")
        return folder
    return lasting


def with_users_arguments(arguments: dict[str, Any], config: EngineConfig) -> dict[str, Any]:
    """A user's `hf_overrides` add to ours, on which exact logprobs depend."""
    both = (key for key, own in config.vllm.items() if isinstance(own, dict) and key in arguments)
    return arguments | config.vllm | {key: arguments[key] | config.vllm[key] for key in both}


def model_settings(folder: Path) -> dict[str, Any]:
    return dict(json.loads((folder / "config.json").read_bytes()))


def as_the_trainer_computes(model: dict[str, Any]) -> dict[str, Any]:
    # Untied, the output head is loaded and proved as a weight of its own, and cannot go stale.
    overrides: dict[str, Any] = {"tie_word_embeddings": False}
    # vLLM reads Ministral 3's scaling of far queries only under the name in Mistral's own format.
    if beta := (rope := model.get("rope_parameters") or {}).get("llama_4_scaling_beta"):
        start = rope["original_max_position_embeddings"]
        overrides["llama_4_scaling"] = {"beta": beta, "original_max_position_embeddings": start}
    # It turns Llama 4's on only for contexts over 32,768 tokens, whatever the config says.
    tuning = {key: bool(model[key]) for key in model.keys() & {"attn_temperature_tuning"}}
    return {"hf_overrides": overrides, "override_generation_config": tuning}
